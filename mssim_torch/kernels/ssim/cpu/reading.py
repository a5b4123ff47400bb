"""How pixels get into scratch memory, and become u and d."""

from typing import Any

import numpy as np

from mssim_torch.kernels.ssim.cpu.layout import BAND_ROWS, ERROR, IN_X, ZEROS
from mssim_torch.kernels.ssim.cpu.places import (
    in_staged,
    in_tensor,
    row_index,
    scratch_of,
    source,
    staged_band,
)
from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.simd import absolute, fill, if_less, lanes_of, load, splat, store


def read_rows(
    job: Any, view: Any, plane: int, z: int, row: int, rows: int, to: int, blank: float
) -> None:
    """Copy the tile's part of some padded rows. Zero padding and spare columns get `blank`."""
    scratch, span, axis, pitch = scratch_of(job), job.columns, job.column_axis, job.at.pitch
    width, pad = span.last + span.reach - span.first, axis.pad - span.first
    left = min(max(pad, 0), width)  # the row's pixels go from `left` to `right`
    right = max(min(pad + axis.length, width), left)
    room, lanes = job.packing.segments * job.packing.length, lanes_of(scratch)
    blanks, z, done = splat(scratch, blank), source(job.depth_axis, job.padding, z), 0
    while done < rows:
        line, source_row = to + done * pitch, source(job.row_axis, job.padding, row + done)
        inside = (source_row == row + done - job.row_axis.pad) & (source_row >= 0)
        run = min(rows - done, job.row_axis.length - source_row) if inside else 1
        absent, done = (z < 0) | (source_row < 0), done + run
        for start in range(
            line, line + run * pitch if absent | (right - left < room) else 0, pitch
        ):
            fill(scratch, start, start + (room if absent else left), blanks)
            fill(scratch, start + (right & -lanes), start + room, blanks)
        if absent:
            continue
        at = row_index(job, view, plane, z, source_row) + (left - pad) * view.column
        call(
            view.reader,
            (view, at, run, right - left, job.scratch, scratch.size, line + left, pitch),
        )
        if job.padding > ZEROS and right - left < width:
            call(job.stages.copy_border, (job, line, run, left, right))


def copy_border(job: Any, line: int, rows: int, left: int, right: int) -> None:
    """Fill staged rows' columns before `left` and from `right` on with the pixels they show."""
    scratch, span, axis, pitch = scratch_of(job), job.columns, job.column_axis, job.at.pitch
    for k in range(left + span.last + span.reach - span.first - right):
        column = k if k < left else k - left + right
        shown = source(axis, job.padding, span.first + column) + axis.pad - span.first
        for start in range(line, line + rows * pitch, pitch):
            scratch[np.uint64(start + column)] = scratch[np.uint64(start + shown)]


@helper
def _stage(job: Any, view: Any, z: int, top: int, rows: int, to: int, blank: float) -> None:
    """The planes side by side. Lanes that have none repeat the last."""
    room = job.packing.segments * job.packing.length
    for k in range(job.packing.planes):
        plane = job.plane + min(k, job.present_planes - 1)
        call(job.stages.read_rows, (job, view, plane, z, top, rows, to + k * room, blank))


def hide_masked(job: Any, z: int, top: int, rows: int, to: int) -> None:
    """Masked pixels may hold anything. Their windows have no weight, so zeros will do."""
    scratch, masks, pitch = scratch_of(job), staged_band(job, 2), job.at.pitch
    if to == staged_band(job, 0):
        _stage(job, job.mask, z, top, rows, masks, 1.0)
    zero, lanes = splat(scratch, 0.0), lanes_of(scratch)
    for line in range(0, rows * pitch, pitch):
        for i in range(line, line + job.packing.length * lanes, lanes):
            store(
                scratch,
                to + i,
                if_less(zero, load(scratch, masks + i), load(scratch, to + i), zero),
            )


def add_errors(job: Any, z: int, top: int, rows: int, xs: int) -> None:
    """Add up |x - y| over the tile's own rows in a band of the history that still holds pixels."""
    scratch, at, depth, axis = scratch_of(job), job.at, job.depth_axis, job.row_axis
    if not max(job.depth.start, depth.pad) <= z < min(job.depth.stop, depth.pad + depth.length):
        return
    low = max(top, job.rows.start, axis.pad) - top
    high = min(top + rows, job.rows.stop, axis.pad + axis.length) - top
    errors, lanes = at.sums + ERROR * at.line, lanes_of(scratch)
    for j in range(job.packing.length):
        error, column = load(scratch, errors + j * lanes), xs + j * at.history.step
        for i in range(column + low * lanes, column + high * lanes, lanes):
            error += absolute(load(scratch, i) - load(scratch, i + BAND_ROWS * lanes))
        store(scratch, errors + j * lanes, error)


def read_band(job: Any, z: int, top: int, rows: int, us: int) -> None:
    """Put a band's u and d in the history at `us`."""
    scratch, at, length = scratch_of(job), job.at, job.packing.length
    lanes, step, ds = lanes_of(scratch), at.history.step, BAND_ROWS * lanes_of(scratch)
    # Rows that need no padding, conversion or mask are cut into segments from where they lie.
    deep, row = z - job.depth_axis.pad, top - job.row_axis.pad
    is_at_hand = (row >= 0) & (row + rows <= job.row_axis.length) & (job.is_inside != 0)
    is_at_hand &= (deep >= 0) & (deep < job.depth_axis.length) & (job.mask.present == 0)
    for k in range(2):
        view = job.y if k else job.x
        rows_at = in_tensor(job, view, IN_X + k, z, top)
        if not is_at_hand & (view.column == 1) & (view.itemsize == scratch.itemsize):
            rows_at = in_staged(job, staged_band(job, k))
            _stage(job, view, z, top, rows, staged_band(job, k), 0.0)
            if job.mask.present:
                call(job.stages.hide_masked, (job, z, top, rows, staged_band(job, k)))
        call(
            job.stages.to_history,
            rows_at + (job.scratch, at.total, us + k * ds, lanes, rows, length),
        )
    if job.l1_scale != 0:
        call(job.stages.add_errors, (job, z, top, rows, us))

    centre_x, centre_y = load(scratch, at.centre_x), load(scratch, at.centre_y)
    centre_difference = load(scratch, at.centre_difference)
    gain = load(scratch, at.gain)
    for column in range(us, us + length * step, step):
        for r in range(BAND_ROWS):
            x, y = load(scratch, column + r * lanes), load(scratch, column + r * lanes + ds)
            store(scratch, column + r * lanes, ((x - centre_x) + (y - centre_y)) * gain)
            store(scratch, column + r * lanes + ds, (x - y - centre_difference) * gain)
            if rows == 1:
                break


def take_weights(job: Any, z: int, row: int, low: int, high: int) -> None:
    """Put a row of windows' weights in segments. Those from `low` to `high` are read together."""
    scratch, view, at, staged = scratch_of(job), job.weight, job.at, staged_band(job, 2)
    room, width = job.packing.segments * job.packing.length, job.columns.last - job.columns.first
    lanes = lanes_of(scratch)
    for k in range(job.packing.planes if row == low else 0):
        to = staged + k * room
        for start in range(to, to + (high - low) * at.pitch, at.pitch):
            fill(scratch, start + (width & -lanes), start + room, splat(scratch, 0.0))
        first = row_index(job, view, job.plane + min(k, job.present_planes - 1), z, low)
        first += job.columns.first * view.column
        call(view.reader, (view, first, high - low, width, job.scratch, at.total, to, at.pitch))
    line = in_staged(job, staged + (row - low) * at.pitch)
    call(
        job.stages.to_segments, line + (job.scratch, at.total, at.weights, 0, 1, job.packing.length)
    )
