"""The fused pass: each tile streams through the stages, a band of rows at a time.

Reading position t completes the window that starts at t - reach, and with it the gradient of the
pixel there, since no later window covers that pixel. That holds for rows and for slices alike.
"""

from functools import cache
from typing import Any

import numpy as np
import torch

from mssim_torch.kernels.ssim.cpu import stages, tiles
from mssim_torch.kernels.ssim.cpu.layout import Stages, job_record
from mssim_torch.runtime.cpu.compiler import c_function
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, call, swap_float_mode, take_ticket
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import STORAGE, View
from mssim_torch.runtime.cpu.simd import array_at, lanes_of, splat, store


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
                call(job.stages.take_moments, (job, z + depth.reach, top, fresh))
                if job.l1_scale != 0:
                    call(job.stages.add_absolute_error, (job, z + depth.reach, top, fresh))
                if depth.reach:
                    call(job.stages.blur_slices, (job, 0, z + depth.reach, row, windows, offset))
                if z >= depth.first:
                    call(job.stages.score, (job, z, row, windows, offset))
            if job.want_x and z >= depth.first:
                if depth.reach:
                    call(job.stages.blur_slices, (job, 1, z, row, windows, offset))
                pixels = min(end, rows.unwritten) - row
                if depth.written <= z < depth.unwritten and pixels > 0:
                    call(job.stages.write_gradient, (job, z, row, windows, pixels, offset))


@cache
def stages_for(working: torch.dtype, gradient: bool, l1: bool, volume: bool) -> Stages:
    """A stage that the job will not call is not compiled."""
    needed = {"write_gradient": gradient, "add_absolute_error": l1, "blur_slices": volume}
    functions = {**vars(tiles), **vars(stages), "sweep_tile": sweep_tile}
    records = {"job": job_record(STORAGE[working]), "view": record_of(View)}
    return Stages._make(
        c_function(functions[name], working, **records) if needed.get(name, True) else 0
        for name in Stages._fields
    )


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
            call(job.stages.start_tile, (job, task))
            call(job.stages.sweep_tile, (job,))
            sums[task], sums[job.tasks + task] = job.total, job.mass
            task = take_ticket(jobs)
        swap_float_mode(mode)

    return c_function(work, working)
