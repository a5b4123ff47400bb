"""Pooling weights and their gradient on Numba."""

import torch

from mssim_torch.kernels.pooling.cpu import gradient, weights
from mssim_torch.kernels.pooling.cpu.rows import Job
from mssim_torch.kernels.pooling.eager import unmasked
from mssim_torch.kernels.pooling.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.jobs import packed
from mssim_torch.runtime.cpu.memory import CPU, empty
from mssim_torch.runtime.cpu.readers import view_of
from mssim_torch.runtime.cpu.threads import run_workers, threads_for
from mssim_torch.runtime.tensors import for_each_plane


def run(operands: Operands, plan: Plan) -> Result:
    images, pooling, is_gradient = (
        unmasked(operands, plan.dtype),
        plan.pooling,
        operands.upstream is not None,
    )
    kernel, (count, channels, height, width) = gradient if is_gradient else weights, images.shape
    # A tile is wider than the reach, so every pixel that it mirrors is one that it has read.
    down, across = (
        -(-height // kernel.TILE[0]),
        -(-width // max(kernel.TILE[1], 2 * pooling.reach())),
    )
    tasks = count * channels * (1 if is_gradient else down * across)
    pitch = (-(-width // across) + pooling.reach() + 15) // 16 * 16 + (16 if is_gradient else 24)
    size = kernel.scratch_rows(pooling, -(-height // down)) * pitch
    threads = min(threads_for(images.numel()), tasks)
    scratch, out = empty([threads * size], torch.float64), empty(images.shape, plan.dtype)
    ranges = operands.ranges
    if ranges is None:
        ranges = torch.full((1,), plan.data_range, dtype=torch.float64, device=CPU)
    ranges = for_each_plane(ranges, images)
    block_sums, patch_sums = gradient.box_functions(pooling) if is_gradient else (0, 0)
    job = Job(
        next_task=0,
        tasks=tasks,
        channels=channels,
        height=height,
        width=width,
        down=down,
        across=across,
        before=pooling.before(),
        pitch=pitch,
        scratch=scratch.data_ptr(),
        size=size,
        ranges=ranges.data_ptr(),
        out=(out.zero_() if is_gradient else out).data_ptr(),
        out_size=out.numel(),
        block_sums=block_sums,
        patch_sums=patch_sums,
        images=view_of(images, torch.float64),
        upstream=view_of(operands.upstream, torch.float64),
    )
    run_workers(kernel.worker(pooling, plan.dtype), packed(job), threads)
    return Result(out.where(operands.mask, 0) if is_gradient and operands.mask is not None else out)
