"""The SSIM pass on Numba. Start with `sweep.py`, which shows the algorithm.

Python    this file gives a job its tensors' addresses, runs it, and collects the sums
          `preparing` fills in the rest of the job, once for each shape
          `tiling` and `parts` cut the work up, `scratch` arranges memory, `job` has the record
compiled  `sweep` leads each tile through the stages:
          `tiles` and `centring`, `reading`, `blur_down`, `blur_across`, `scoring`, `writing`;
          where needed also `blur_slices`, `masking` and `halving`
          `rounding` tells which planes float32 cannot serve
"""

from array import array
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.ssim.cpu.preparing import (
    ADDRESS_WORDS,
    PROBES_WORD,
    SETTLED_WORD,
    SUMS_WORD,
    Prepared,
    prepared,
)
from mssim_torch.kernels.ssim.cpu.scratch import PROBES
from mssim_torch.kernels.ssim.cpu.sweep import worker
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.memory import CPU, empty
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.threads import run_workers, threads_for
from mssim_torch.runtime.tensors import for_each_plane, working_dtype


def run(
    operands: Operands,
    plan: Plan,
    want_x: bool,
    want_y: bool,
    halves: tuple[Tensor, Tensor] | None = None,
) -> Result:
    """The operation's form for the CPU. It can also fill `halves`, for `kernels/scale`."""
    x, y, weight, mask, ranges = operands
    dtype = working_dtype(x, y)
    want_map = plan.output == "map"
    gradients = 0 if want_map else want_x + want_y
    if want_map:
        weight = None
    elif weight is not None and weight.dtype not in STORAGE:
        weight = weight.to(dtype)
    if ranges is not None:
        ranges = for_each_plane(ranges, x)
    inputs = x, y, weight, mask, ranges
    layouts = tuple([t if t is None else (t.shape, t.stride(), t.dtype) for t in inputs])
    threads = threads_for(x.numel())
    # A sum cancels its windows' rounding errors. In a map each stands alone, and reaches 1e-4.
    arithmetic = torch.float64 if want_map else dtype
    job = prepared(plan, layouts, arithmetic, dtype, gradients, halves is not None, threads)

    out_x = empty(job.out_shape, dtype) if gradients or want_map else None
    out_y = empty(job.out_shape, dtype) if gradients == 2 else None
    planes = job.shape.planes
    sum_count = planes * job.shape.sums_per_plane
    sums = _zeros(2 * sum_count)  # all of the value, and then all of the mass
    settled = _zeros(planes + 1)  # a mark for each plane, and then their count
    tensors = *inputs, out_x, out_y, *(halves or (None, None))
    _run_job(job, arithmetic, tensors, sums, settled)
    if arithmetic == torch.float32 and settled[-1] < planes:
        again = prepared(plan, layouts, torch.float64, dtype, gradients, False, threads)
        _run_job(again, torch.float64, tensors, sums, settled)

    if want_map:
        assert out_x is not None
        return Result(out_x, None, None, None)
    if job.is_interleaved:
        out_x, out_y = (t if t is None else t.movedim(-1, 1) for t in (out_x, out_y))
    if plan.output == "total":
        total = sum(sums[:sum_count]) + plan.bias
        return Result(torch.scalar_tensor(total, dtype=dtype, device=CPU), None, out_x, out_y)
    by_plane = np.frombuffer(sums).reshape(2, *x.shape[:2], -1).sum(-1).astype(STORAGE[dtype])
    if plan.output == "parts":
        parts = by_plane[: 1 if weight is None else 2, ..., None]
        return Result(torch.from_numpy(parts), None, out_x, out_y)
    values, masses = by_plane
    mass = None if weight is None else torch.from_numpy(masses.copy())
    return Result(torch.from_numpy(values.copy()), mass, out_x, out_y)


def _zeros(count: int) -> "array[float]":
    return array("d", bytes(8 * count))


def _run_job(
    job: Prepared,
    arithmetic: torch.dtype,
    tensors: Sequence[Tensor | None],
    sums: "array[float]",
    settled: "array[float]",
) -> None:
    """For the planes that are not settled yet. `tensors` has the order of ADDRESS_WORDS."""
    shape = job.shape
    scratch = empty((job.threads * shape.siblings * shape.at.total,), arithmetic)
    probes = _zeros(shape.planes * shape.parts * PROBES)
    words = job.words[:]
    for word, tensor in zip(ADDRESS_WORDS, (*tensors, scratch), strict=True):
        if tensor is not None:
            words[word] = tensor.data_ptr()
    words[SUMS_WORD], _ = sums.buffer_info()
    words[PROBES_WORD], _ = probes.buffer_info()
    words[SETTLED_WORD], _ = settled.buffer_info()
    run_workers(worker(arithmetic), words * shape.siblings, job.threads)
