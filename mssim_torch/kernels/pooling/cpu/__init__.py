"""Pooling weights and their gradient on Numba."""

import torch

from mssim_torch.kernels.pooling.cpu import gradient, weights
from mssim_torch.kernels.pooling.cpu.boxes import box_summer
from mssim_torch.kernels.pooling.cpu.rows import Job
from mssim_torch.kernels.pooling.eager import unmasked
from mssim_torch.kernels.pooling.spec import Operands, Plan, Result
from mssim_torch.runtime.cpu.jobs import packed
from mssim_torch.runtime.cpu.readers import view_of
from mssim_torch.runtime.cpu.threads import run_workers, threads_for
from mssim_torch.runtime.tensors import CPU, ceil_div, for_each_plane, host_buffer, rounded_up

_PITCH_STEP = 16  # rows are whole vectors, also for two abreast with AVX-512


def run(operands: Operands, plan: Plan) -> Result:
    """The operation's form for the CPU: the weights, or given `upstream`, their gradient."""
    images = unmasked(operands, plan.dtype)
    pooling = plan.pooling
    is_gradient = operands.upstream is not None
    kernel = gradient if is_gradient else weights
    count, channels, height, width = images.shape

    down = ceil_div(height, kernel.TILE_ROWS)
    # A tile is wider than the reach, so every pixel that it mirrors is one that it has read.
    across = ceil_div(width, max(kernel.TILE_COLUMNS, 2 * pooling.reach()))
    tasks = count * channels * (1 if is_gradient else down * across)
    pitch = rounded_up(ceil_div(width, across) + pooling.reach(), _PITCH_STEP) + kernel.OVERHANG
    size = kernel.scratch_rows(pooling, ceil_div(height, down)) * pitch
    threads = min(threads_for(images.numel()), tasks)
    scratch = host_buffer([threads * size], torch.float64)
    out = host_buffer(images.shape, plan.dtype)

    ranges = operands.ranges
    if ranges is None:
        ranges = torch.full((1,), plan.data_range, dtype=torch.float64, device=CPU)
    ranges = for_each_plane(ranges, images)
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
        block_sums=box_summer(pooling.block, 1) if is_gradient else 0,
        patch_sums=box_summer(pooling.samples, pooling.step) if is_gradient else 0,
        images=view_of(images, torch.float64),
        upstream=view_of(operands.upstream, torch.float64),
    )
    run_workers(kernel.worker(pooling, plan.dtype), packed(job), threads)
    if is_gradient and operands.mask is not None:
        out = out.where(operands.mask, 0)
    return Result(out)
