"""The fused pass: each tile streams through the stages, a band of rows at a time.

    read, blur down | for each row: blur across, score, blur back across | blur back down, write

Reading position t completes the window that starts at t - reach, and with it the gradient of the
pixel there, since no later window covers that pixel. That holds for rows and for slices alike.
"""

from functools import cache
from typing import Any

import numpy as np
import torch

from mssim_torch.kernels.ssim.cpu import reading, scoring, tiles, writing
from mssim_torch.kernels.ssim.cpu.blur import blur_across, blur_down
from mssim_torch.kernels.ssim.cpu.layout import (
    BAND_ROWS,
    IN_OUT,
    IN_X,
    IN_Y,
    JOB_BYTES,
    ZEROS,
    Axis,
    Needs,
    Stages,
    job_record,
    ring_step,
)
from mssim_torch.kernels.ssim.cpu.places import (
    blurred_line,
    history_start,
    in_tensor,
    scratch_of,
)
from mssim_torch.kernels.ssim.cpu.tiles import totals_of
from mssim_torch.runtime.cpu.compiler import c_function, helper
from mssim_torch.runtime.cpu.control import FLUSH_DENORMALS, call, swap_float_mode, take_ticket
from mssim_torch.runtime.cpu.jobs import record_of
from mssim_torch.runtime.cpu.readers import STORAGE, View
from mssim_torch.runtime.cpu.segments import transposer
from mssim_torch.runtime.cpu.simd import add_widened, array_at, lanes_of, load, splat, store


@helper
def _address_ahead(job: Any, view: Any, which: int, z: int, row: int) -> int:
    """Where a row starts. Streams of interleaved channels each take their share of its lines."""
    address, _, table, at, _ = in_tensor(job, view, which, z, row)
    return address + (array_at(table, 1, np.int64)[0] + at + job.share) * view.itemsize


def sweep_band(job: Any, z: int, top: int) -> None:
    """Read the rows from `top` of the slice that completes slice z, and finish what they allow."""
    scratch, at, stages, depth, rows = scratch_of(job), job.at, job.stages, job.depth, job.rows
    lanes, length, zero = lanes_of(scratch), job.packing.length, splat(scratch, 0.0)
    band, first = (top - rows.first) // BAND_ROWS, top - rows.reach  # its first window and gradient
    low, high = max(first, rows.first), min(first + BAND_ROWS, rows.last)
    is_read, has_gradient = z < depth.last, (job.outputs > 0) & (z >= depth.first)
    is_scored, is_written = (
        is_read & (z >= depth.first),
        (z >= depth.written) & (z < depth.unwritten),
    )
    history, fresh = history_start(job, z + depth.reach), min(rows.last - first, BAND_ROWS)
    if is_read & (fresh > 0):
        us = history + band % at.history.bands * at.history.band_size
        call(stages.read_band, (job, z + depth.reach, top, fresh, us))
    if is_read & (low < high):
        next_x = _address_ahead(job, job.x, IN_X, z + depth.reach, top + BAND_ROWS)
        call(stages.down, (job, history, band, next_x))

    fields = at.fields.start + band % at.fields.bands * at.fields.band_size
    next_y = _address_ahead(job, job.y, IN_Y, z + depth.reach, low + rows.reach + BAND_ROWS)
    for row in range(low, high):
        if is_read:
            call(stages.across, (job, blurred_line(job, row - first, 0)))
            if depth.reach:
                call(stages.blur_slices, (job, 0, z + depth.reach, row))
        if is_scored:
            if job.weight.present:
                call(stages.take_weights, (job, z, row, low, high))
            call(stages.score, (job, np.int64((z >= depth.start) & (row >= rows.start)), next_y))
            next_y += job.y.row * job.y.itemsize
            if job.want_map:
                call(stages.write_map, (job, z, row, low, high))
        if has_gradient & (depth.reach > 0):
            call(stages.blur_slices, (job, 1, z, row))
        if is_written:
            call(stages.across_adjoint, (job, fields + (row - first) * lanes))

    totals = totals_of(job)  # a float32 sum of more rows would lose digits
    for i in range(0, job.kept_sums * at.line, lanes):
        add_widened(totals, i, load(scratch, at.sums + i))
        store(scratch, at.sums + i, zero)

    if is_written:
        for k in range((2 + job.outputs) * BAND_ROWS if high - low < BAND_ROWS else 0):
            for j in range(0 if low <= first + k % BAND_ROWS < high else length):  # no windows
                store(scratch, fields + j * at.fields.step + k * lanes, zero)
        low, high = max(first, rows.written), min(first + BAND_ROWS, rows.unwritten)
        if low < high:
            next_out = _address_ahead(job, job.out_x, IN_OUT, z, first)
            call(stages.down_adjoint, (job, at.fields.start, band, next_out))
            call(stages.write_gradient, (job, z, low, high - low, low - first))


def stages_for(
    working: torch.dtype, axes: tuple[Axis, Axis, Axis], padding: int, needs: Needs
) -> Stages:
    """A stage that the job will not call is not compiled."""
    records = {"job": job_record(STORAGE[working]), "view": record_of(View)}
    (depth, rows, columns), gradient = axes, needs.outputs > 0

    band = 1 if rows.length == rows.taps == 1 else BAND_ROWS

    def compiled(function: Any, needed: bool = True, *variant: object) -> int:
        return c_function(function, working, *variant, **records) if needed else 0

    def specialised(factory: Any, needed: bool, *variant: object) -> int:
        return compiled(factory(*variant), needed, *variant)

    return Stages(
        start_tile=compiled(tiles.start_tile),
        finish_tile=compiled(tiles.finish_tile),
        sweep_band=compiled(sweep_band),
        read_rows=compiled(reading.read_rows),
        read_band=compiled(reading.read_band),
        score=specialised(
            scoring.scorer, True, needs.weight, needs.luminance, needs.map, needs.outputs
        ),
        to_history=transposer(working, True, ring_step(2)),
        down=blur_down(rows.taps, band, True, working),
        across=blur_across(columns.taps, 0, working),
        copy_border=compiled(reading.copy_border, padding > ZEROS),
        hide_masked=compiled(reading.hide_masked, needs.mask),
        add_errors=compiled(reading.add_errors, needs.l1),
        take_weights=compiled(reading.take_weights, needs.weight),
        blur_slices=compiled(scoring.blur_slices, depth.taps > 1),
        write_map=compiled(writing.write_map, needs.map),
        write_gradient=specialised(writing.gradient_writer, gradient, needs.outputs == 2, needs.l1),
        write_rows=compiled(writing.fold_rows if padding > ZEROS else writing.write_rows, gradient),
        down_adjoint=blur_down(rows.taps, band, False, working) if gradient else 0,
        across_adjoint=blur_across(columns.taps, needs.outputs, working) if gradient else 0,
        to_segments=transposer(working, True, 1) if needs.weight else 0,
        from_segments=transposer(working, False, 1) if gradient or needs.map else 0,
    )


@cache
def worker(working: torch.dtype) -> int:
    """The address of a function that takes a job's tasks until none is left."""
    record = job_record(STORAGE[working])

    def work(thread: int, _: int, address: int) -> None:
        streams, mode = array_at(address, 1, record)[0].streams, swap_float_mode(FLUSH_DENORMALS)
        jobs = array_at(address + thread * streams * JOB_BYTES, streams, record)
        for k in range(streams):
            job = jobs[k]
            job.scratch += (thread * streams + k) * job.at.total * job.real.itemsize
            job.share = k * job.packing.segments * job.packing.length
            scratch, constants = (
                scratch_of(job),
                array_at(job.constants, job.at.centre_x, job.real.dtype),
            )
            for i in range(0, constants.size, lanes_of(scratch)):
                store(scratch, i, load(constants, i))
        job, task = jobs[0], take_ticket(address)
        depth, rows, together = job.depth, job.rows, job.packing.planes
        while task < job.tasks:
            plane = task // job.tiles * streams * together
            count = min(streams, (job.planes - plane + together - 1) // together)
            for k in range(count):
                call(job.stages.start_tile, (jobs[k], task % job.tiles, plane + k * together))
            for z in range(depth.first - depth.reach, max(depth.last, depth.unwritten)):
                for top in range(
                    rows.first, max(rows.last, rows.unwritten) + rows.reach, BAND_ROWS
                ):
                    for k in range(count):
                        call(job.stages.sweep_band, (jobs[k], z, top))
            for k in range(count):
                call(job.stages.finish_tile, (jobs[k],))
            task = take_ticket(address)
        swap_float_mode(mode)

    return c_function(work, working)
