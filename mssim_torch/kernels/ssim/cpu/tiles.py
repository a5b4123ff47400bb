"""Which pixels a tile covers, and how they get into scratch memory."""

from typing import Any

import numpy as np

from mssim_torch.kernels.ssim.cpu.layout import REFLECT, ZEROS
from mssim_torch.runtime.cpu.compiler import helper
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    fill,
    if_less,
    lane_sum,
    lanes_of,
    load,
    splat,
)


@helper
def output_index(job: Any, z: int, row: int, column: int) -> int:
    """Where a position lies in the contiguous map or gradient."""
    at = (job.image * job.channels + job.channel) * job.depth.outputs + z - job.depth.origin
    at = at * job.rows.outputs + row - job.rows.origin
    return at * job.columns.outputs + column - job.columns.origin


@helper
def row_index(job: Any, view: Any, z: int, row: int) -> int:
    return job.image * view.image + job.channel * view.channel + z * view.slice + row * view.row


@helper
def history_index(job: Any, z: int, row: int) -> int:
    """Where a row of u is kept. Its d follows one `slice_size` later."""
    at = job.at
    slot = 2 * (z % job.depth_axis.taps) * at.slice_size
    return at.history + slot + (row - job.rows.first) % at.history_rows * at.pitch


@helper
def read_block(job: Any, view: Any, at: int, rows: int, count: int, to: int) -> None:
    call(view.reader, (view, at, rows, count, job.scratch, job.at.total, to, job.at.pitch))


@helper
def _source(axis: Any, padding: int, position: int) -> int:
    """The pixel that a padded position shows, or -1 for a zero."""
    pixel = position - axis.pad
    if 0 <= pixel < axis.length:
        return pixel
    if padding == ZEROS:
        return -1
    if padding == REFLECT:
        return -pixel if pixel < 0 else 2 * (axis.length - 1) - pixel
    return 0 if pixel < 0 else axis.length - 1


def read_rows(job: Any, view: Any, z: int, row: int, rows: int, to: int, blank: float) -> None:
    """Copy the tile's part of some padded rows. Zero padding and spare lanes get `blank`."""
    scratch = array_at(job.scratch, job.at.total, job.real.dtype)
    span, axis, lanes = job.columns, job.column_axis, lanes_of(scratch)
    width, pad = span.last + span.reach - span.first, axis.pad - span.first
    left = min(max(pad, 0), width)  # the row's pixels go from `left` to `right`
    right = max(min(pad + axis.length, width), left)
    blanks = splat(scratch, blank)
    z = _source(job.depth_axis, job.padding, z)
    pitch, done = job.at.pitch, 0
    while done < rows:
        line, source_row = to + done * pitch, _source(job.row_axis, job.padding, row + done)
        inside = source_row == row + done - job.row_axis.pad
        run = (
            min(rows - done, job.row_axis.length - source_row) if inside and source_row >= 0 else 1
        )
        absent = z < 0 or source_row < 0
        for start in range(line, line + run * pitch, pitch):
            fill(scratch, start, start + (width if absent else left), blanks)
            fill(scratch, start + (right & -lanes), start + width, blanks)
        done += run
        if absent:
            continue
        at = row_index(job, view, z, source_row)
        read_block(job, view, at + (left - pad) * view.column, run, right - left, line + left)
        for k in range(left + width - right if job.padding > ZEROS else 0):
            column = k if k < left else k - left + right
            source = _source(axis, job.padding, span.first + column)
            read_block(job, view, at + source * view.column, run, np.int64(1), line + column)


@helper
def _place(job: Any, span: Any, axis: Any, task: int) -> int:
    """Set `span` to the task's tile along one axis. Returns the task's number on the outer axes."""
    padded = axis.length + 2 * axis.pad
    span.reach = axis.taps - 1
    span.start = task % axis.tiles * axis.tile
    span.last = min(span.start + axis.tile, padded - span.reach)
    span.stop = span.last + span.reach * (span.last == padded - span.reach)
    if job.want_x:
        # Zeros have no gradient. That of mirrored and repeated pixels is folded back afterwards.
        span.first = max(span.start - span.reach, 0)
        span.origin = axis.pad * (job.padding == ZEROS)
        span.outputs = padded - 2 * span.origin
        span.written = max(span.start, span.origin)
        span.unwritten = min(span.stop, padded - span.origin)
    else:
        span.first, span.outputs = span.start, padded - span.reach
    return task // axis.tiles


def start_tile(job: Any, task: int) -> None:
    """Locate the tile, mark its columns and find its `level` and `gap`.

    These are the means of (x + y) / 2 and x - y over a few rows. Second moments are taken about
    them, or float32 would cancel on data far from zero. Masked and non-finite pixels are passed
    over, and the search goes on until it meets another.
    """
    scratch = array_at(job.scratch, job.at.total, job.real.dtype)
    at, span = job.at, job.columns
    task = _place(job, job.rows, job.row_axis, _place(job, span, job.column_axis, task))
    plane = _place(job, job.depth, job.depth_axis, task)
    job.image, job.channel = plane // job.channels, plane % job.channels
    if job.has_ranges:
        job.data_range = array_at(job.ranges, job.image + 1, np.float64)[job.image]
    job.level, job.gap, job.gain, job.total, job.mass = 0.0, 0.0, 1 / job.data_range, 0.0, 0.0

    zero, one, huge = splat(scratch, 0.0), splat(scratch, 1.0), splat(scratch, 1e30)
    pad = job.column_axis.pad
    fill(scratch, at.exists, at.extra, zero)
    for c in range(span.stop - span.first):
        position = span.first + c
        exists, owned = position < span.last, position >= span.start
        scratch[at.exists + c], scratch[at.owned + c] = exists, exists & owned
        in_image = (position >= pad) & (position < pad + job.column_axis.length)
        scratch[at.own_pixels + c] = owned & in_image

    xs, ys, masks = at.history, at.history + at.slice_size, at.extra
    rows = job.rows.last + job.rows.reach - job.rows.first
    slices = job.depth.last + job.depth.reach - job.depth.first
    samples = 1 + 2 * (rows >= 64)
    total, gap, count = zero, zero, zero
    for attempt in range(-samples, rows * slices):
        spread = slices // 2 * rows + rows * (-2 * attempt - 1) // (2 * samples)
        line = spread if attempt < 0 else attempt
        z, row = job.depth.first + line // rows, job.rows.first + line % rows
        call(job.stages.read_rows, (job, job.x, z, row, 1, xs, np.nan))
        call(job.stages.read_rows, (job, job.y, z, row, 1, ys, 0.0))
        if job.mask.present:
            call(job.stages.read_rows, (job, job.mask, z, row, 1, masks, 0.0))
        for c in range(0, span.last + span.reach - span.first, lanes_of(scratch)):
            x, y = load(scratch, xs + c), load(scratch, ys + c)
            usable = if_less(absolute(x) + absolute(y), huge, one, zero)
            if job.mask.present:
                usable *= load(scratch, masks + c)
            total += if_less(zero, usable, x + y, zero)
            gap += if_less(zero, usable, x - y, zero)
            count += usable
        found = lane_sum(count)
        if attempt >= -1 and found > 0:
            job.level, job.gap = lane_sum(total) / found / 2, lane_sum(gap) / found
            break
