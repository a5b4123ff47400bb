"""The time of a step on each backend, beside the peers that are installed."""

import importlib
from types import ModuleType

import torch
import torch.nn.functional as F

from mssim_torch.check import scenes, timing
from mssim_torch.check.report import Findings, Table, label, quoted, with_progress
from mssim_torch.check.timing import Call, Loss
from mssim_torch.losses.ssim import SSIMLoss

SHAPES = [(1, 3, 800, 800), (1, 3, 1080, 1920)]  # as Gaussian splatting renders them
_CLEARLY_FASTER = 0.9  # a smaller gain may be noise

_METHOD = (
    'A step is forward and backward of `SSIMLoss(padding="zeros")` in float32, which is what '
    'fused-ssim computes with `padding="same"`. pytorch-msssim has no padding. Times are medians '
    "of interleaved turns."
)
_ON_A_DEVICE = (
    "A whole step runs from an idle device until it is idle again. Host time lasts until the call "
    "returns, and device time is the GPU's own work. In a training loop those two overlap, and the "
    "longer one counts. Numba's time includes its copies."
)


def measure(device: torch.device, backends: list[str]) -> Findings:
    """A table for each shape, and which backend to choose. What raises is left out, and named."""
    ours = {name: SSIMLoss(data_range=1, padding="zeros", backend=name) for name in backends}
    contenders: dict[str, Loss] = {**ours, **_peers(device), "F.mse_loss": F.mse_loss}
    findings = Findings([], [_METHOD if device.type == "cpu" else f"{_METHOD} {_ON_A_DEVICE}"])
    totals = dict.fromkeys(backends, 0.0)
    shapes = {label(shape): shape for shape in SHAPES}
    for size in with_progress("speed", list(shapes)):
        x, y, _ = scenes.ordinary(shapes[size])
        x, y = x.clamp(0, 1).to(device), y.to(device)
        steps: dict[str, Call] = {}
        for name, loss in contenders.items():
            try:
                timing.whole(step := timing.step(loss, x, y), device)
                steps[name] = step
            except Exception as error:
                findings.notes.append(f"{name} did not run at {size}: {quoted(error)}")
        times = timing.interleaved(steps, device)
        findings.tables.append(Table(f"A step at {size}", _rows(steps, times, device)))
        totals = {name: total + times[name] for name, total in totals.items() if name in times}
    if backends[0] in totals:
        findings.notes.append(advice(totals, usual=backends[0]))
    return findings


def _rows(
    steps: dict[str, Call], times: dict[str, float], device: torch.device
) -> list[dict[str, object]]:
    columns = {"whole, ms": times}
    if device.type != "cpu":
        columns["host, ms"] = timing.interleaved(steps, device, clock=timing.on_host)
    if device.type == "cuda":
        on_the_gpu = {name: step for name, step in steps.items() if name != "numba"}
        columns["device, ms"] = timing.interleaved(on_the_gpu, device, clock=timing.on_gpu)
    return [
        {"loss": name, **{title: column.get(name) for title, column in columns.items()}}
        for name in steps
    ]


def advice(times: dict[str, float], usual: str) -> str:
    fastest = min(times, key=times.__getitem__)
    if times[fastest] > _CLEARLY_FASTER * times[usual]:
        return f'**Keep `backend="auto"`.** It picks {usual}, and no other is clearly faster.'
    gain = times[usual] / times[fastest]
    return f'**Pass `backend="{fastest}"`.** It is {gain:.1f} times as fast as "auto" ({usual}).'


def _peers(device: torch.device) -> dict[str, Loss]:
    found: dict[str, Loss] = {}
    if device.type != "cpu" and (fused := installed("fused_ssim")):
        found["fused-ssim"] = lambda x, y: fused.fused_ssim(x, y, padding="same")
    if msssim := installed("pytorch_msssim"):
        theirs = msssim.SSIM(data_range=1.0)
        theirs.win = theirs.win.to(device)  # or each step would wait for that copy
        found["pytorch-msssim"] = theirs
    return found


def installed(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except Exception:  # one that was built for another torch fails in many ways
        return None
