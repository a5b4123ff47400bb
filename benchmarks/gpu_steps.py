"""What a training step asks of a GPU and its host, without a GPU.

Launches, waits and copies are **counted** in a module's second step on a stand-in device, Triton's
and torch's together. Traffic is the bytes of each launch's tensors, each touched once. Host time is
**measured** through Triton's real launcher over a libcuda that does nothing, on 1×1×32×32 CPU
tensors, as medians of interleaved turns; a real driver adds its own time to every launch.
Metal's operations are counted by running its source as C++, with a multiply-add as two.
"""

import json
import subprocess
import sys
from functools import partial

import torch
import torch.nn.functional as F

import mssim_torch as m
from benchmarks.harness import Report
from mssim_torch.check.report import Table, label
from mssim_torch.check.timing import interleaved, step
from mssim_torch.compat import fused_ssim, kornia, monai, pytorch_msssim, pytorch_ssim, torchmetrics
from tests.stand_in.driver import Driver
from tests.stand_in.metal import Metal
from tests.stand_in.steps import RESTORERS, STEPS, counted_restoration, counted_step


def host_times() -> dict[str, float]:
    Driver(emulate=False, multiprocessors=84)
    x, y = torch.rand(2, 1, 1, 32, 32)
    losses = {
        "F.mse_loss": F.mse_loss,
        "ssim": m.ssim,
        "SSIMLoss": m.SSIMLoss(),
        "L1SSIMLoss, zeros": m.L1SSIMLoss(padding="zeros"),
        "compat.fused_ssim": fused_ssim.fused_ssim,
        "compat.pytorch_ssim.SSIM": pytorch_ssim.SSIM(),
        "compat.pytorch_msssim.SSIM": pytorch_msssim.SSIM(data_range=1),
        "compat.kornia.SSIMLoss": kornia.SSIMLoss(11),
        "compat.monai.SSIMLoss": monai.SSIMLoss(2),
        "compat.torchmetrics, the function, range given": partial(
            torchmetrics.structural_similarity_index_measure, data_range=1.0
        ),
        "ssim_map, then mean": lambda x, y: m.ssim_map(x, y).mean(),
        "SSIMLoss, mask": m.SSIMLoss(mask=torch.arange(32) > 2),
        "SSIMRhoLoss": m.SSIMRhoLoss(),
        "WeberLoss": m.WeberLoss(),
        "ms_ssim": partial(m.ms_ssim, window_size=1),
        "MSSSIMLoss": m.MSSSIMLoss(window_size=1),
    }
    return interleaved({name: step(loss, x, y) for name, loss in losses.items()}, rounds=41)


def metal_operations() -> list[dict[str, object]]:
    """Additions, products and quotients of a step's kernels, halos included."""
    rows = []
    for shape in ((1, 3, 800, 800), (1, 3, 1080, 1920)):
        x, y = torch.rand(2, *shape)
        with Metal(flags=("-O2", "-DCOUNTING")).in_place_of_mps() as metal:
            loss = m.SSIMLoss(padding="zeros")
            step(loss, *torch.rand(2, 1, 3, 16, 16))()
            metal.operations = 0  # those of the check on first use
            step(loss, x, y)()
        rows.append({"shape": label(shape), "operations a pixel": metal.operations // x.numel()})
    return rows


def run() -> Report:
    counted = []
    for name, case in STEPS.items():
        counts = counted_step(case)
        counted.append(
            {
                "step": name,
                "launches": len(counts.launches),
                "allowed": case.most_launches,
                "waits": counts.waits,
                "copies": counts.copies,
                "bytes a pixel": round(counts.traffic / torch.Size(case.shape).numel()),
            }
        )
    restoring = []
    for name, restorer in RESTORERS.items():
        counts = counted_restoration(restorer)
        restoring.append(
            {
                "call": name,
                "shape": label(restorer.shape),
                "launches": len(counts.launches),
                "allowed": restorer.most_launches,
                "waits": counts.waits,
            }
        )
    # The stand-in driver changes its process for good.
    times = json.loads(subprocess.check_output([sys.executable, "-W", "ignore", "-m", __name__]))
    host = [
        {"step": name, "µs": 1e3 * t, "÷ F.mse_loss": t / times["F.mse_loss"]}
        for name, t in times.items()
    ]
    return Report(
        [
            Table("Counted", counted),
            Table("Host time", host),
            Table("Metal, counted", metal_operations()),
            Table("Restorers, σ given", restoring),
        ]
    )


if __name__ == "__main__":
    print(json.dumps(host_times()))
