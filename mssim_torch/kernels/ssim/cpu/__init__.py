"""The SSIM pass on Numba: give the job its addresses, run it, collect the sums."""

from array import array

import numpy as np
import torch

from mssim_torch.kernels.ssim.cpu.job import ADDRESSES, SUMS_ADDRESS, prepared
from mssim_torch.kernels.ssim.cpu.sweep import worker
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.memory import CPU, empty
from mssim_torch.runtime.cpu.readers import STORAGE
from mssim_torch.runtime.cpu.threads import run_workers, threads_for
from mssim_torch.runtime.tensors import for_each_plane, working_dtype


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    x, y, weight, mask, ranges = operands
    dtype, want_map = working_dtype(x, y), plan.output == "map"
    outputs, weight = (0, None) if want_map else (want_x + want_y, weight)
    if weight is not None and weight.dtype not in STORAGE:
        weight = weight.to(dtype)
    if ranges is not None:
        ranges = for_each_plane(ranges, x)
    inputs = x, y, weight, mask, ranges
    layouts = tuple([t if t is None else (t.shape, t.stride(), t.dtype) for t in inputs])
    job = prepared(plan, layouts, dtype, outputs, threads_for(x.numel()))

    shape, words = job.shape, job.words[:]
    out_x = empty(job.out_shape, dtype) if outputs or want_map else None
    out_y = empty(job.out_shape, dtype) if outputs == 2 else None
    scratch = empty((job.threads * shape.streams * shape.at.total,), dtype)
    sums = array("d", bytes(16 * shape.planes * shape.tiles))
    for word, tensor in zip(ADDRESSES, (*inputs, out_x, out_y, scratch), strict=True):
        if tensor is not None:
            words[word] = tensor.data_ptr()
    words[SUMS_ADDRESS] = sums.buffer_info()[0]
    run_workers(worker(dtype), words * shape.streams, job.threads)

    if want_map:
        assert out_x is not None
        return Result(out_x, None, None, None)
    if job.is_interleaved:
        out_x, out_y = (t if t is None else t.movedim(-1, 1) for t in (out_x, out_y))
    if plan.output == "total":
        total = sum(sums[: shape.planes * shape.tiles]) + plan.bias
        return Result(torch.scalar_tensor(total, dtype=dtype, device=CPU), None, out_x, out_y)
    planes = np.frombuffer(sums).reshape(2, *x.shape[:2], -1).sum(-1).astype(STORAGE[dtype])
    if plan.output == "parts":
        parts = planes[: 1 if weight is None else 2, ..., None]
        return Result(torch.from_numpy(parts), None, out_x, out_y)
    mass = None if weight is None else torch.from_numpy(planes[1].copy())
    return Result(torch.from_numpy(planes[0].copy()), mass, out_x, out_y)
