"""The SSIM pass on Numba. Start with `sweep.py`, which shows the algorithm.

Python    this file gives a job its tensors' addresses, runs it, and collects the sums
          `preparing` fills in the rest of the job, once for each shape
          `tiling` and `parts` cut the work up, `scratch` arranges memory, `job` has the record
compiled  `sweep` leads each tile through the stages:
          `tiles` and `centring`, `reading`, `blur_down`, `blur_across`, `scoring`, `writing`;
          where needed also `blur_slices`, `renormalizing` and `halving`
"""

from array import array

import numpy as np
import torch
from torch import Tensor

from mssim_torch.kernels.ssim.cpu.preparing import ADDRESS_WORDS, SUMS_WORD, prepared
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
    job = prepared(plan, layouts, dtype, gradients, halves is not None, threads_for(x.numel()))

    shape = job.shape
    out_x = empty(job.out_shape, dtype) if gradients or want_map else None
    out_y = empty(job.out_shape, dtype) if gradients == 2 else None
    scratch = empty((job.threads * shape.siblings * shape.at.total,), dtype)
    sum_count = shape.planes * shape.sums_per_plane
    sums = array("d", bytes(2 * 8 * sum_count))  # all of the value, and then all of the mass
    words = job.words[:]
    tensors = *inputs, out_x, out_y, scratch, *(halves or (None, None))
    for word, tensor in zip(ADDRESS_WORDS, tensors, strict=True):
        if tensor is not None:
            words[word] = tensor.data_ptr()
    words[SUMS_WORD], _ = sums.buffer_info()
    run_workers(worker(dtype), words * shape.siblings, job.threads)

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
