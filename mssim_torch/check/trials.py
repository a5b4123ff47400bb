"""What only real hardware can show: streams, threads, a second GPU and CUDA graphs.

Such a fault can end the process or spoil its GPU context, so each trial has a process of its own:

    python -m mssim_torch.check.trials NAME DEVICE
"""

import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import torch
from torch import Tensor, nn

from mssim_torch.check import scenes
from mssim_torch.check.accuracy import relative_error
from mssim_torch.check.report import Findings, Table, quoted, with_progress
from mssim_torch.check.timing import synchronize
from mssim_torch.losses.ssim import MSSSIMLoss, SSIMLoss
from mssim_torch.runtime.errors import summary
from mssim_torch.runtime.gpu import verify

STEPS = 2000
SHAPE = 2, 3, 300, 400  # large enough that two streams' launches overlap
_TOLERANCE = 1e-4
_PATIENCE = 600  # seconds for a trial; `torch.compile` can take minutes

_Results = tuple[Tensor, Tensor]  # a loss and its gradient


class WrongResultError(Exception):
    """A trial ran to its end, with a wrong number."""


def _pair(device: torch.device, variant: int = 0) -> tuple[Tensor, Tensor]:
    """Each variant has other values."""
    x, y, _ = scenes.ordinary(SHAPE)
    return (x * (1 - 0.1 * variant)).to(device), y.to(device)


def _step(loss: Callable[[Tensor, Tensor], Tensor], x: Tensor, y: Tensor) -> _Results:
    leaf = x.detach().requires_grad_()
    value = loss(leaf, y)
    (gradient,) = torch.autograd.grad(value, leaf)
    return value.detach(), gradient


def _expect(got: _Results, make: Callable[..., nn.Module], x: Tensor, y: Tensor) -> None:
    """Raise unless these are the results of plain torch, in float64 on the CPU."""
    got_on_cpu = [tensor.cpu() for tensor in got]
    exact = _step(make(backend="eager"), x.cpu().double(), y.cpu().double())
    for name, ours, theirs in zip(("value", "gradient"), got_on_cpu, exact, strict=True):
        if (error := relative_error(ours, theirs)) > _TOLERANCE:
            raise WrongResultError(f"the {name} is wrong by {error:.0e}")


def _new_stream(device: torch.device) -> torch.cuda.Stream | None:
    return torch.cuda.Stream(device) if device.type == "cuda" else None


def _on(stream: torch.cuda.Stream | None, call: Callable[[], _Results]) -> _Results:
    if stream is None:
        return call()
    with torch.cuda.stream(stream):
        return call()


def two_streams(device: torch.device) -> None:
    """Steps alternate between two streams without a wait, and each must repeat to the bit."""
    loss = SSIMLoss()
    pairs = [_pair(device, variant) for variant in range(2)]
    firsts = [_step(loss, *pair) for pair in pairs]
    streams = [_new_stream(device) for _ in pairs]
    differing = [torch.zeros((), dtype=torch.int64, device=device) for _ in pairs]
    synchronize(device)

    def compared_step(which: int) -> _Results:
        results = _step(loss, *pairs[which])
        for got, first in zip(results, firsts[which], strict=True):
            differing[which] += (got != first).any()
        return results

    for number in range(STEPS):
        _on(streams[number % 2], partial(compared_step, number % 2))
    synchronize(device)
    if count := sum(map(int, differing)):
        raise WrongResultError(f"{count} results of {STEPS} steps differ from the first")
    for first, pair in zip(firsts, pairs, strict=True):
        _expect(first, SSIMLoss, *pair)


def two_threads(device: torch.device) -> None:
    """Both make the process's first call at once, and then go on."""
    pairs = [_pair(device, variant) for variant in range(2)]
    together = threading.Barrier(2)
    synchronize(device)

    def work(pair: tuple[Tensor, Tensor]) -> list[_Results]:
        together.wait()
        return [_step(SSIMLoss(), *pair) for _ in range(1 + STEPS // 100)]

    with ThreadPoolExecutor(2) as pool:
        by_thread = list(pool.map(work, pairs))
    for (first, *later), pair in zip(by_thread, pairs, strict=True):
        _expect(first, SSIMLoss, *pair)
        later.append(_step(SSIMLoss(), *pair))
        if not all(all(map(torch.equal, first, results)) for results in later):
            raise WrongResultError("a thread's results differ from its first")


def second_gpu(device: torch.device) -> None:
    """One module serves two GPUs in turn, of which only one is the current device."""
    loss = SSIMLoss()
    for variant, each in enumerate([device, _another_gpu(device)] * 2):
        pair = _pair(each, variant)
        _expect(_step(loss, *pair), SSIMLoss, *pair)


def _another_gpu(device: torch.device) -> torch.device:
    return torch.device("cuda", 1 if device.index == 0 else 0)


def graph_capture(device: torch.device) -> None:
    """After one step of warming up, a captured step is replayed on other values."""
    for make in (SSIMLoss, partial(MSSSIMLoss, scale_weights=(0.4, 0.6))):
        x, y = _pair(device)
        step = partial(_step, make(), x, y)
        synchronize(device)
        _on(_new_stream(device), step)  # torch asks that it be a side stream
        synchronize(device)
        results, replay = _captured(step)
        for variant in (1, 2):
            x.copy_(_pair(device, variant)[0])
            replay()
            _expect(results, make, x, y)


def _captured(step: Callable[[], _Results]) -> tuple[_Results, Callable[[], None]]:
    """The tensors that each replay writes, and the function that replays."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        results = step()
    return results, graph.replay


def reduce_overhead(device: torch.device) -> None:
    """`torch.compile` with CUDA graphs, on the kernel and on plain torch, which takes 17 taps."""
    for make in (SSIMLoss, partial(SSIMLoss, window_size=17, sigma=2.5)):
        loss = torch.compile(make(), mode="reduce-overhead")
        for variant in range(4):  # it warms up, records, and then replays
            torch.compiler.cudagraph_mark_step_begin()
            pair = _pair(device, variant)
            _expect(_step(loss, *pair), make, *pair)


TRIALS: dict[str, Callable[[torch.device], None]] = {
    "two streams": two_streams,
    "two threads": two_threads,
    "second GPU": second_gpu,
    "graph capture": graph_capture,
    "reduce-overhead": reduce_overhead,
}


def obstacle(name: str, device: torch.device) -> str | None:
    """Why that trial cannot run on the device, or None."""
    if device.type != "cuda":
        # Torch does not promise that two threads can use its other devices.
        return None if name == "two threads" and device.type == "cpu" else "needs CUDA or ROCm"
    if name == "second GPU" and torch.cuda.device_count() < 2:
        return "there is only one"
    if name == "reduce-overhead" and (verify.missing() or _is_before_volta(device)):
        return "torch.compile needs Triton, and sm_70 or later"
    return None


def _is_before_volta(device: torch.device) -> bool:
    return not torch.version.hip and torch.cuda.get_device_capability(device) < (7, 0)


def in_own_process(name: str, device: torch.device) -> str | None:
    """What went wrong, or None."""
    command = [sys.executable, "-m", "mssim_torch.check.trials", name, str(device)]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_PATIENCE
        )
    except subprocess.TimeoutExpired:
        return f"it did not end within {_PATIENCE} s"
    if done.returncode == 0:
        return None
    *_, last_line = ["", *(done.stdout.strip() or done.stderr.strip()).splitlines()]
    ending = f"signal {-done.returncode}" if done.returncode < 0 else f"status {done.returncode}"
    return f"it ended with {ending}" + (f": {quoted(last_line)}" if last_line else "")


def check(device: torch.device) -> Findings:
    outcomes = {name: f"not run: {obstacle(name, device)}" for name in TRIALS}
    failures = []
    for name in with_progress("trial", [name for name in TRIALS if not obstacle(name, device)]):
        fault = in_own_process(name, device)
        outcomes[name] = "**failed**" if fault else "passed"
        if fault:
            failures.append(f"{name}: {fault}")
    rows = [{"trial": name, "outcome": outcome} for name, outcome in outcomes.items()]
    return Findings([Table("Trials", rows)], failures=failures)


def _main(name: str, device_name: str) -> int:
    """Run one trial, and print its error in one line: the end of a traceback may be mere advice."""
    device = torch.device(device_name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if device.type != "cuda" or not verify.missing():  # a fallback would hide the kernel's fault
        warnings.filterwarnings("error", 'backend ".*" is unavailable')
    try:
        TRIALS[name](device)
    except Exception as error:
        print(ascii(summary(error))[1:-1])
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
