"""How one input is shared among many cores.

**The speed-ups are computed, not measured**, since the machine has two cores. For each thread count
the work is cut as it would be there. One thread then does all those tasks, in turns with the uncut
step, which measures the repeated halo work. The speed-up follows from that, and from dealing the
tasks out by their estimated work. It leaves out memory bandwidth, and the 0.1 to 0.5 ms of Python.
"""

import heapq
import math
from array import array
from collections.abc import Hashable
from functools import partial
from unittest import mock

import torch
from torch import Tensor

from benchmarks.harness import Report, photo_pair
from mssim_torch import ssim_value_and_grad
from mssim_torch.check.report import Table, label
from mssim_torch.check.timing import interleaved
from mssim_torch.kernels.ssim import cpu
from mssim_torch.kernels.ssim.cpu import Prepared, prepared
from mssim_torch.kernels.ssim.cpu.tiling import Span, work_of
from mssim_torch.runtime.cpu.threads import run_workers

SHAPES = [
    (1, 1, 64, 64, 64),
    (1, 1, 128, 128, 128),
    (1, 3, 256, 256),
    (1, 3, 512, 512),
    (1, 3, 1080, 1920),
]
THREADS = 2, 8, 16, 64


def on_one_thread(x: Tensor, y: Tensor, planned: int) -> Prepared:
    """Take a step that is cut for `planned` threads, and return its job."""
    jobs = []

    def recorded(*arguments: Hashable) -> Prepared:
        jobs.append(prepared(*arguments[:-1], planned))
        return jobs[-1]

    def alone(worker: int, job: "array[int]", _: int) -> None:
        run_workers(worker, job, 1)

    with mock.patch.multiple(cpu, prepared=recorded, run_workers=alone):
        ssim_value_and_grad(x, y, data_range=1)
    return jobs[0]


def busiest_share(job: Prepared, threads: int) -> float:
    """Of all the work, if each task goes to the first thread that is free."""
    _, parts = job.tables
    works = [math.prod(work_of(Span(*span)) for span in part) for part in parts.tolist()]
    loads = [0.0] * threads
    for task in range(job.shape.tasks):
        heapq.heapreplace(loads, loads[0] + works[task % len(works)])
    return max(loads) / sum(loads)


def table(shape: tuple[int, ...]) -> Table:
    x, y = photo_pair(shape)
    calls = {str(count): partial(on_one_thread, x, y, count) for count in (1, *THREADS)}
    times = interleaved(calls, rounds=21)
    rows = []
    for count in THREADS:
        job = calls[str(count)]()
        is_cut = job.shape.tasks > calls["1"]().shape.tasks
        work = times[str(count)] / times["1"] if is_cut else 1
        rows.append(
            {
                "threads": count,
                "tasks": job.shape.tasks,
                "repeated work": f"{round(100 * (work - 1))}%",
                "speed-up, computed": round(1 / (work * busiest_share(job, count)), 1),
            }
        )
    return Table(label(torch.Size(shape)), rows)


def run() -> Report:
    return Report([table(shape) for shape in SHAPES])
