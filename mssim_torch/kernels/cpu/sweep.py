"""The fused pass: each tile streams through the stages, a band of rows at a time.

Reading position t completes the window that starts at t - reach, and with it the gradient of the
pixel there, since no later window covers that pixel. That holds for rows and for slices alike.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from numba import from_dtype

from mssim_torch.kernels.cpu import stages, tiles
from mssim_torch.kernels.cpu.compiler import c_function
from mssim_torch.kernels.cpu.control import FLUSH_DENORMALS, call, swap_float_mode, take_ticket
from mssim_torch.kernels.cpu.layout import STAGES, VIEW, job_record
from mssim_torch.kernels.cpu.readers import STORAGE
from mssim_torch.kernels.cpu.simd import array_at, lanes_of, splat, store


def sweep_tile(job: Any) -> None:
    at, depth, rows = job.at, job.depth, job.rows
    last_slice, last_row = max(depth.last, depth.unwritten), max(rows.last, rows.unwritten)
    for z in range(depth.first - depth.reach, last_slice):
        for top in range(rows.first, last_row + rows.reach, at.band_rows):
            row = max(top - rows.reach, rows.first)  # the band's first complete window
            end = top + at.band_rows - rows.reach
            offset, windows = (row + rows.reach - top) * at.pitch, min(end, rows.last) - row
            fresh = min(end, rows.last) + rows.reach - top
            if z < depth.last and fresh > 0:
                call(job.take_moments, (job, z + depth.reach, top, fresh))
                if job.l1_scale != 0:
                    call(job.add_absolute_error, (job, z + depth.reach, top, fresh))
                if depth.reach:
                    call(job.blur_slices, (job, 0, z + depth.reach, row, windows, offset))
                if z >= depth.first:
                    call(job.score, (job, z, row, windows, offset))
            if job.grad_x and z >= depth.first:
                if depth.reach:
                    call(job.blur_slices, (job, 1, z, row, windows, offset))
                pixels = min(end, rows.unwritten) - row
                if depth.written <= z < depth.unwritten and pixels > 0:
                    call(job.write_gradient, (job, z, row, windows, pixels, offset))


@cache
def _stage(function: Any, working: torch.dtype) -> int:
    named = {"job": from_dtype(job_record(STORAGE[working])), "view": from_dtype(VIEW)}
    arguments = [
        named.get(name, hint) for name, hint in function.__annotations__.items() if name != "return"
    ]
    return c_function(function, arguments, working)


@cache
def stage_addresses(working: torch.dtype, gradient: bool, l1: bool, volume: bool) -> list[int]:
    """The address of each of `STAGES`. One that the job will not call is not compiled."""
    needed = {"write_gradient": gradient, "add_absolute_error": l1, "blur_slices": volume}
    functions = {**vars(tiles), **vars(stages), "sweep_tile": sweep_tile}
    return [_stage(functions[name], working) if needed.get(name, True) else 0 for name in STAGES]


@cache
def worker(working: torch.dtype) -> int:
    """The address of a function that takes a job's tiles until none is left."""
    record = job_record(STORAGE[working])

    def work(thread: int, _: int, jobs: int) -> None:
        job = array_at(jobs, thread + 1, record)[thread]
        mode = swap_float_mode(FLUSH_DENORMALS)
        job.scratch += thread * job.at.total * job.real.itemsize
        scratch = array_at(job.scratch, job.at.total, job.real.dtype)
        sums = array_at(job.sums, 2 * job.tasks, np.float64)
        taps = array_at(job.taps, job.at.exists // lanes_of(scratch), np.float64)
        for k in range(taps.size):
            store(scratch, k * lanes_of(scratch), splat(scratch, taps[k]))
        task = take_ticket(jobs)
        while task < job.tasks:
            call(job.start_tile, (job, task))
            call(job.sweep_tile, (job,))
            sums[task], sums[job.tasks + task] = job.total, job.mass
            task = take_ticket(jobs)
        swap_float_mode(mode)

    return c_function(work, [int] * 3, working)
