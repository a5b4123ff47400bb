"""The fused pass on a CPU. For an image it computes what `ssim/formula.py` does, in this order:

    for each tile, on whichever thread is free:
        find the centres
        for each band of 8 rows, from the top:
            read x and y, and keep u and d in the history
            blur u, d, u² and d² down the columns
            for each row of the band:
                blur those four across                  → each window's moments
                score, and add to each column's sum     → each window's coefficients
                blur the coefficients back across
            blur them back down
            combine them with u and d of the history    → the gradient, which is written
            after every 8 bands, add up the columns' sums
    in float32, settle which planes have kept their digits (see `scoring.py`)

So nothing as large as an image is ever stored, and all in between stays in the cache. Reading row t
completes the windows that start at row t - reach, and with them the gradient of that row, since no
later window covers it. A volume has one more loop, over slices, for which the same holds.

Who owns what, with four lanes:

    a plane                       one tile, which is one thread's task
    ┌────────┬────────┐            lane 0   lane 1   lane 2   lane 3
    │ tile 0 │ tile 1 │          ┌────────┬────────┬────────┬────────┐
    ├────────┼────────┤          │segment │segment │segment │segment │ 8 rows: a band
    │ tile 2 │ tile 3 │          ├────────┼────────┼────────┼────────┤
    └────────┴────────┘          │        │        │        │        │ the next band
                                 └────────┴────────┴────────┴────────┘

Tiles overlap by a halo, but each window is counted and each pixel written by one alone: see
`tiling.Span`. The tiles of narrow planes lie side by side in the lanes. Where there are too few
tiles for the threads, a task is only a part of one: see `tiling.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from mssim_torch.kernels.cpu.ssim.job import (
    IN_OUT,
    IN_X,
    IN_Y,
    Job,
    band_start,
    blurred_line,
    blurred_mask_line,
    is_settled,
    job_record,
    next_kept,
    scratch_of,
    tensor_rows,
    totals_of,
)
from mssim_torch.kernels.cpu.ssim.scoring import next_probed
from mssim_torch.kernels.cpu.ssim.tiling import BAND_ROWS
from mssim_torch.runtime.cpu.compiler import Address, c_function, call, helper
from mssim_torch.runtime.cpu.launch import take_ticket
from mssim_torch.runtime.cpu.readers import View
from mssim_torch.runtime.cpu.simd import add_widened, array_at, lanes_of, load, splat, store


def kernel(working: torch.dtype) -> Address:
    record = job_record(working)

    def sweep_task(address: Address, task: int, scratch: Address) -> None:
        """`address` leads to a copy of the job for each sibling."""
        job = array_at(address, 1, record)[0]
        jobs = array_at(address, job.siblings, record)
        for k in range(job.siblings):
            _set_up(jobs[k], scratch, k)
        _run_task(jobs, task)
        if job.probed.step and take_ticket(job.settled + 8 * (job.planes + 1)) == job.tasks - 1:
            call(job.stages.settle, (job,))

    return c_function(sweep_task, working)


@helper
def _run_task(jobs: Sequence[Job], task: int) -> None:
    """Take the siblings' tiles through each band in turn, unless all their planes are settled."""
    job = jobs[0]
    together = job.packing.planes
    # All planes' first part, and then the next. Taken in turn, short and long ones would each go to
    # their own thread.
    part, group = divmod(task, job.tasks // job.parts)
    first_plane = group * job.siblings * together
    planes = min(job.siblings * together, job.planes - first_plane)
    is_needed = False
    for plane in range(first_plane, first_plane + planes):
        is_needed |= not is_settled(job, plane)
    if not is_needed:
        return

    present = (planes + together - 1) // together
    for k in range(present):
        call(job.stages.start_tile, (jobs[k], part, first_plane + k * together))
    depth, rows = job.depth, job.rows
    bottom = max(rows.last, rows.write_stop) + rows.reach
    for z in range(depth.first - depth.reach, max(depth.last, depth.write_stop)):
        for top in range(rows.first, bottom, BAND_ROWS):
            for k in range(present):
                call(job.stages.sweep_band, (jobs[k], z, top))
    for k in range(present if job.probed.step else 0):
        call(job.stages.finish_probes, (jobs[k],))


@helper
def _set_up(job: Job, memory: Address, sibling: int) -> None:
    """Give a copy of the job its own part of the scratch memory, with the constants in it."""
    job.scratch = memory + sibling * job.at.total * job.real.itemsize
    job.prefetch_offset = sibling * job.packing.segments * job.packing.length
    scratch = scratch_of(job)
    constants = array_at(job.constants, job.at.centre_x, job.real.dtype)
    for i in range(0, constants.size, lanes_of(scratch)):
        store(scratch, i, load(constants, i))


class _Band(NamedTuple):
    """One step of the sweep."""

    z: int  # the slice whose windows it completes
    number: int  # counted from the tile's top
    first: int  # the first row whose windows and gradient it completes; it reads from `reach` on
    low: int  # those of its rows in which the tile has windows
    high: int
    has_windows: bool  # whether its slice has any
    coefficients: int  # its place in their ring


def sweep_band(job: Job, z: int, top: int) -> None:
    """Read the rows from `top` of the slice that completes slice z, and finish what they allow."""
    rows = job.rows
    ring = job.at.coefficients
    number = (top - rows.first) // BAND_ROWS
    first = top - rows.reach
    band = _Band(
        z=z,
        number=number,
        first=first,
        low=next_kept(job.row_axis, max(first, rows.first)),
        high=min(first + BAND_ROWS, rows.last),
        has_windows=(job.depth.first <= z < job.depth.last) & (next_kept(job.depth_axis, z) == z),
        coefficients=ring.start + number % ring.bands * ring.band_size,
    )
    is_written = (z >= job.depth.write_start) & (z < job.depth.write_stop)
    if z < job.depth.last:
        _read_and_blur_down(job, band)
    _score_rows(job, band, is_written)
    _move_sums_to_totals(job)
    _finish_sum_if_due(job, band)
    if is_written:
        _blur_back_down_and_write(job, band)


@helper
def _read_and_blur_down(job: Job, band: _Band) -> None:
    """In a volume, the first slices are only read."""
    z = band.z + job.depth.reach
    top = band.first + job.rows.reach
    history, masks = job.at.history, job.at.mask_history
    is_volume = job.depth.reach > 0
    fresh_rows = min(job.rows.last - band.first, BAND_ROWS)
    if fresh_rows > 0:
        place = band_start(job, history, z, band.number)
        call(job.stages.read_band, (job, z, top, fresh_rows, place))
        if job.mask.present:
            call(job.stages.read_mask_band, (job, z, top, fresh_rows, band.number))
        if job.needs.halves:
            call(job.stages.halve_band, (job, top, fresh_rows))
        if is_volume & band.has_windows:
            call(job.stages.blur_slices, (job, history, job.at.moments, band.z, band.number))
            if job.needs.renormalizes:
                call(job.stages.mask_slices, (job, masks, job.at.mask_slices, band.z, band.number))
    if band.has_windows & (band.low < band.high):
        ring = job.at.moments if is_volume else history
        next_x = _address_of_row(job, job.x, IN_X, z, top + BAND_ROWS)
        call(job.stages.down, (job, ring, band.number, blurred_line(job, 0, 0), job.x, next_x))
        if job.needs.renormalizes:
            ring = job.at.mask_slices if is_volume else masks
            target = blurred_mask_line(job, 0)
            call(job.stages.mask_down, (job, ring, band.number, target, job.x, next_x))


@helper
def _score_rows(job: Job, band: _Band, is_written: bool) -> None:
    """Take each row from the blur across to the blur back across.

    In a volume, the first and the last slices have no windows, but the last have a gradient.
    """
    stages = job.stages
    depth, rows = job.depth, job.rows
    z = band.z
    # A slice's gradient comes from its own windows and from those of the `reach` before it.
    is_spread_over_slices = (job.needs.gradients > 0) & (depth.reach > 0)
    is_spread_over_slices &= z >= depth.write_start - depth.reach
    lanes = lanes_of(job.real)
    next_y = _address_of_row(job, job.y, IN_Y, z + depth.reach, band.low + rows.reach + BAND_ROWS)
    probed = next_probed(job, band.low)
    for row in range(band.low, band.high, job.row_axis.kept.stride):
        if band.has_windows:
            call(stages.across, (job, blurred_line(job, row - band.first, 0), job.at.work))
            if job.needs.renormalizes:
                line = blurred_mask_line(job, row - band.first)
                call(stages.mask_across, (job, line, job.at.shares))
            if job.weight.present:
                call(stages.take_weights, (job, z, row, band.low, band.high))
            is_owned = (z >= depth.start) & (row >= rows.start)
            if row == probed:
                probed = next_probed(job, row + 1)
                if is_owned:
                    call(stages.probe_windows, (job,))
            call(stages.score, (job, np.int64(is_owned), next_y))
            next_y += job.y.row * job.y.itemsize
            if job.needs.map:
                call(stages.write_map, (job, z, row, band.low, band.high))
        if is_spread_over_slices:
            call(
                stages.slices_adjoint,
                (job, z, row, np.int64(band.has_windows), np.int64(is_written)),
            )
        if is_written:
            call(stages.across_adjoint, (job, band.coefficients + (row - band.first) * lanes))


@helper
def _move_sums_to_totals(job: Job) -> None:
    """A float32 sum of more rows than a band's would lose digits."""
    scratch = scratch_of(job)
    totals = totals_of(job)
    sums = job.at.sums
    for i in range(0, job.kept_sums * job.at.line, lanes_of(scratch)):
        add_widened(totals, i, load(scratch, sums + i))
        store(scratch, sums + i, splat(scratch, 0.0))


@helper
def _finish_sum_if_due(job: Job, band: _Band) -> None:
    """A sum ends with the slice, and after every few bands from the top of the whole tile."""
    depth, rows = job.depth, job.rows
    bands_above = (band.first + rows.reach - rows.tile_first) // BAND_ROWS
    is_last_band = band.first + BAND_ROWS >= max(rows.last, rows.write_stop)
    if is_last_band or (bands_above + 1) % job.bands_per_sum == 0:
        slices_before = band.z + depth.reach - depth.tile_first
        number = slices_before * job.sums_per_slice + bands_above // job.bands_per_sum
        is_counted = (band.z >= depth.counted) & (band.first >= rows.counted)
        call(job.stages.finish_sum, (job, number, np.int64(is_counted)))


@helper
def _blur_back_down_and_write(job: Job, band: _Band) -> None:
    """Finish the gradient of the band's rows. Rows without windows have coefficients of 0."""
    scratch = scratch_of(job)
    ring = job.at.coefficients
    if (band.high - band.low < BAND_ROWS) | (job.row_axis.kept.stride > 1):
        for line in range(job.needs.coefficients * BAND_ROWS):
            row = band.first + line % BAND_ROWS
            has_windows = (band.low <= row < band.high) & (next_kept(job.row_axis, row) == row)
            start = band.coefficients + line * lanes_of(scratch)
            for j in range(0 if has_windows else job.packing.length):
                store(scratch, start + j * ring.step, splat(scratch, 0.0))
    low = max(band.first, job.rows.write_start)
    high = min(band.first + BAND_ROWS, job.rows.write_stop)
    if low < high:
        next_out = _address_of_row(job, job.out_x, IN_OUT, band.z, band.first)
        target = blurred_line(job, 0, 0)
        call(job.stages.down_adjoint, (job, ring, band.number, target, job.out_x, next_out))
        call(job.stages.write_gradient, (job, band.z, low, high - low, low - band.first))


@helper
def _address_of_row(job: Job, view: View, table: int, z: int, row: int) -> Address:
    """Where a stage should start to prefetch a row of the tile."""
    rows = tensor_rows(job, view, table, z, row)
    first_segment = array_at(rows.table, 1, np.int64)[0]
    return rows.address + (first_segment + rows.first + job.prefetch_offset) * view.itemsize
