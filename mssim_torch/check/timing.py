"""Clocks, and a fair way to compare calls by them."""

import statistics
import time
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

Call = Callable[[], object]
Loss = Callable[[Tensor, Tensor], Tensor]
Clock = Callable[[Call, torch.device], float]  # the milliseconds of one call

_TURN = 0.05  # seconds
_HEAD_START = 30_000_000  # cycles of a GPU: 10 to 30 ms, in which the host can launch any step


def step(loss: Loss, x: Tensor, y: Tensor) -> Callable[[], tuple[Tensor, Tensor | None]]:
    """Forward and backward to a fresh leaf."""

    def run() -> tuple[Tensor, Tensor | None]:
        leaf = x.detach().requires_grad_()
        value = loss(leaf, y)
        value.backward()
        return value.detach(), leaf.grad

    return run


def synchronize(device: torch.device) -> None:
    """Wait until the device has done all that it was given."""
    if device.type in ("cuda", "xpu"):
        getattr(torch, device.type).synchronize(device)
    elif device.type != "cpu":
        torch.zeros(1, device=device).item()


def whole(call: Call, device: torch.device) -> float:
    """From an idle device until it is idle again."""
    start = time.perf_counter()
    call()
    synchronize(device)
    return 1e3 * (time.perf_counter() - start)


def on_host(call: Call, device: torch.device) -> float:
    """Until the call returns, while the device may still be working."""
    start = time.perf_counter()
    call()
    milliseconds = 1e3 * (time.perf_counter() - start)
    synchronize(device)
    return milliseconds


def on_gpu(call: Call, device: torch.device) -> float:
    """The GPU's own work. It is kept busy until all is launched, so it never waits for the host."""
    before, after = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    torch.cuda._sleep(_HEAD_START)
    before.record()
    call()
    after.record()
    synchronize(device)
    return before.elapsed_time(after)


def interleaved(
    calls: Mapping[str, Call],
    device: torch.device | str = "cpu",
    rounds: int = 9,
    patience: float = 4,
    clock: Clock = whole,
) -> dict[str, float]:
    """Median milliseconds. Contenders take turns, each for one call or about 50 ms of them.

    One that has had `patience` seconds drops out, or the slowest would make a run last an hour.
    """
    device = torch.device(device)
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        whole(call, device)
    for turns in range(rounds):
        for name, call in calls.items():
            if turns and min(samples[name]) * turns > 1e3 * patience:
                continue
            end = time.perf_counter() + _TURN
            samples[name].append(clock(call, device))
            while time.perf_counter() < end:
                samples[name].append(clock(call, device))
    return {name: statistics.median(times) for name, times in samples.items()}
