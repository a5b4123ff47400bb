"""How near the kernel comes to the machine's limits.

The multiply-add rate is that of twelve independent vector chains in registers on each thread, and
the copy rate that of `Tensor.copy_` on an input-sized buffer, reads and writes counted. A step
needs seven separable 11-tap blurs and the formula, about 200 operations a pixel, and moves 12 bytes
a pixel. The limit is the larger of the two times. All are measured in interleaved turns.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.harness import Report, photo_pair
from benchmarks.loss import SHAPES
from mssim_torch import SSIMLoss
from mssim_torch.check.report import Table, label
from mssim_torch.check.timing import interleaved, step
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.launch import Launcher
from mssim_torch.runtime.cpu.processor import VECTOR_BYTES
from mssim_torch.runtime.cpu.simd import array_at, fma, load, store

ROUNDS, CHAINS, OPERATIONS, BYTES = 2_000_000, 12, 200, 12


class Job(NamedTuple):
    rounds: int


def multiply_add(job: Job, _: int, address: int) -> None:
    memory = array_at(address, 256, np.float32)
    a, b, c, d = load(memory, 0), load(memory, 16), load(memory, 32), load(memory, 48)
    e, f, g, h = load(memory, 64), load(memory, 80), load(memory, 96), load(memory, 112)
    i, j, k, m = load(memory, 128), load(memory, 144), load(memory, 160), load(memory, 176)
    w = load(memory, 192)
    for _ in range(job.rounds):
        a, b, c, d = fma(a, w, w), fma(b, w, w), fma(c, w, w), fma(d, w, w)
        e, f, g, h = fma(e, w, w), fma(f, w, w), fma(g, w, w), fma(h, w, w)
        i, j, k, m = fma(i, w, w), fma(j, w, w), fma(k, w, w), fma(m, w, w)
    store(memory, 0, a + b + c + d + e + f + g + h + i + j + k + m)


def run() -> Report:
    threads, rows = torch.get_num_threads(), []
    spin = Launcher(
        c_function(multiply_add),
        Job(ROUNDS),
        tasks=threads,
        threads=threads,
        scratch=1024,
        is_cleared=True,
    )
    for shape in SHAPES[:2]:
        x, y = photo_pair(shape)
        calls = {
            "spin": spin,
            "copy": partial(torch.empty_like(x).copy_, x),
            "step": step(SSIMLoss(), x, y),
        }
        times, pixels = interleaved(calls, rounds=21), math.prod(shape)
        operations = threads * ROUNDS * CHAINS * VECTOR_BYTES // 4 / times["spin"]
        traffic = 2 * x.nbytes / times["copy"]
        limit = max(pixels * OPERATIONS / operations, pixels * BYTES / traffic)
        rows.append(
            {
                "shape": label(shape),
                "G multiply-adds/s": operations / 1e6,
                "copy, GB/s": traffic / 1e6,
                "limit, ms": limit,
                "step, ms": times["step"],
                "share of the limit": f"{limit / times['step']:.0%}",
            }
        )
    return Report([Table("SSIMLoss in float32", rows)])
