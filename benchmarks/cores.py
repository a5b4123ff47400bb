"""How one input is shared among many cores.

**The speed-ups are computed, not measured**, since the machine has two cores. For each thread count
the work is cut as it would be there. One thread then does all those tasks, in turns with the uncut
pass, which measures the repeated halo work. The speed-up follows from that, and from dealing the
tasks out by their estimated work. It leaves out memory bandwidth, and the 0.1 to 0.5 ms of Python.
"""

import heapq
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

from benchmarks.harness import Report, photo_pair
from mssim_torch.check.report import Table, label
from mssim_torch.check.timing import interleaved
from mssim_torch.functional.options import Options, plan_for
from mssim_torch.kernels.cpu import ssim as cpu
from mssim_torch.kernels.cpu.ssim.tiling import Span, work_of
from mssim_torch.kernels.ssim.spec import Operands
from mssim_torch.runtime.cpu.launch import Launcher

SHAPES = [
    (1, 1, 64, 64, 64),
    (1, 1, 128, 128, 128),
    (1, 3, 256, 256),
    (1, 3, 512, 512),
    (1, 3, 1080, 1920),
]
THREADS = 2, 8, 16, 64


class Cut(NamedTuple):
    step: Callable[[], object]
    tasks: int
    parts: list[list[list[int]]]  # each one's spans


def on_one_thread(x: Tensor, y: Tensor, planned: int) -> Cut:
    """A pass with its gradient, which is cut for `planned` threads."""
    with mock.patch.multiple(cpu, threads_for=lambda _: planned, Launcher=mock.DEFAULT) as mocks:
        mocks["Launcher"].side_effect = lambda *job, **how: Launcher(*job, **how | {"threads": 1})
        plan = plan_for(Options(), x.dim() - 2)
        run = cpu.prepare(*Operands(x, y), plan=plan, want_x=True, want_y=False)
    given = mocks["Launcher"].call_args.kwargs
    return Cut(partial(run, *Operands(x, y)), given["tasks"], given["tables"]["spans"].tolist())


def busiest_share(cut: Cut, threads: int) -> float:
    """Of all the work, if each task goes to the first thread that is free."""
    works = [math.prod(work_of(Span(*span)) for span in part) for part in cut.parts]
    loads = [0.0] * threads
    for task in range(cut.tasks):
        heapq.heapreplace(loads, loads[0] + works[task % len(works)])
    return max(loads) / sum(loads)


def table(shape: tuple[int, ...]) -> Table:
    x, y = photo_pair(shape)
    cuts = {str(count): on_one_thread(x, y, count) for count in (1, *THREADS)}
    times = interleaved({name: cut.step for name, cut in cuts.items()}, rounds=21)
    rows = []
    for count in THREADS:
        cut = cuts[str(count)]
        is_cut = cut.tasks > cuts["1"].tasks
        work = times[str(count)] / times["1"] if is_cut else 1
        rows.append(
            {
                "threads": count,
                "tasks": cut.tasks,
                "repeated work": f"{round(100 * (work - 1))}%",
                "speed-up, computed": round(1 / (work * busiest_share(cut, count)), 1),
            }
        )
    return Table(label(torch.Size(shape)), rows)


def run() -> Report:
    return Report([table(shape) for shape in SHAPES])
