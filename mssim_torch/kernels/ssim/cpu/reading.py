"""How pixels get into scratch memory, and become u and d.

Rows that need padding or another dtype are first *staged*: copied to scratch as plain rows.
All others are cut into segments from where they lie in the tensor.
"""

import numpy as np

from mssim_torch.kernels.ssim.cpu.job import Job
from mssim_torch.kernels.ssim.cpu.places import (
    row_index,
    scratch_of,
    source,
    staged_band,
    staged_rows,
    tensor_rows,
)
from mssim_torch.kernels.ssim.cpu.scratch import ERROR, IN_X
from mssim_torch.kernels.ssim.cpu.tiling import BAND_ROWS, ZEROS
from mssim_torch.runtime.cpu.compiler import helper, macro
from mssim_torch.runtime.cpu.control import call
from mssim_torch.runtime.cpu.hints import Floats
from mssim_torch.runtime.cpu.readers import View, copy_rows
from mssim_torch.runtime.cpu.segments import transpose_rows
from mssim_torch.runtime.cpu.simd import absolute, fill, lanes_of, load, splat, store


def read_band(job: Job, z: int, top: int, rows: int, place: int) -> None:
    """Put a band's u and d in the history at `place`."""
    scratch = scratch_of(job)
    lanes = lanes_of(scratch)
    slice_in_image = z - job.depth_axis.pad
    top_in_image = top - job.row_axis.pad
    is_plain = (top_in_image >= 0) & (top_in_image + rows <= job.row_axis.length)
    is_plain &= (slice_in_image >= 0) & (slice_in_image < job.depth_axis.length)
    is_plain &= job.is_inside != 0
    for k in range(2):
        view = job.y if k else job.x
        plain = tensor_rows(job, view, IN_X + k, z, top)
        if not is_plain & (view.column == 1) & (view.itemsize == scratch.itemsize):
            staged = staged_band(job, k)
            plain = staged_rows(job, staged)
            stage(job, view, z, top, rows, staged, 0.0)
        field = place + k * BAND_ROWS * lanes
        transpose_rows(
            job.stages.to_history, plain, scratch, field, lanes, rows, job.packing.length
        )
    if job.l1_scale != 0:
        call(job.stages.add_errors, (job, z, top, rows, place))
    _turn_into_u_and_d(job, scratch, place, rows)


@macro
def _turn_into_u_and_d(job: Job, scratch: Floats, place: int, rows: int) -> None:
    """In place, for a band of the history that holds x and y."""
    at = job.at
    lanes = lanes_of(scratch)
    to_second_field = BAND_ROWS * lanes
    centre_x, centre_y = load(scratch, at.centre_x), load(scratch, at.centre_y)
    centre_difference = load(scratch, at.centre_difference)
    gain = load(scratch, at.gain)
    step = at.history.step
    for column in range(place, place + job.packing.length * step, step):
        for row in range(BAND_ROWS):  # a constant count, so that it is unrolled
            i = column + row * lanes
            x = load(scratch, i)
            y = load(scratch, i + to_second_field)
            store(scratch, i, ((x - centre_x) + (y - centre_y)) * gain)
            store(scratch, i + to_second_field, (x - y - centre_difference) * gain)
            if rows == 1:
                break


@helper
def stage(job: Job, view: View, z: int, top: int, rows: int, to: int, blank: float) -> None:
    """The planes side by side. Lanes that have none repeat the last."""
    room = job.packing.segments * job.packing.length
    for k in range(job.packing.planes):
        plane = job.plane + min(k, job.present_planes - 1)
        call(job.stages.read_rows, (job, view, plane, z, top, rows, to + k * room, blank))


def read_rows(
    job: Job, view: View, plane: int, z: int, top: int, rows: int, to: int, blank: float
) -> None:
    """Stage the tile's part of some padded rows. Zero padding and spare columns get `blank`."""
    scratch = scratch_of(job)
    lanes = lanes_of(scratch)
    pitch = job.at.pitch
    blanks = splat(scratch, blank)
    room = job.packing.segments * job.packing.length
    width = job.columns.last + job.columns.reach - job.columns.first
    pad = job.column_axis.pad - job.columns.first
    left = min(max(pad, 0), width)  # the row's own pixels go from `left` to `right`
    right = max(min(pad + job.column_axis.length, width), left)
    source_slice = source(job.depth_axis, job.padding, z)

    done = 0
    while done < rows:
        # The rows inside the image are copied together, and those of the padding one by one.
        line = to + done * pitch
        source_row = source(job.row_axis, job.padding, top + done)
        is_inside = (source_row == top + done - job.row_axis.pad) & (source_row >= 0)
        count = min(rows - done, job.row_axis.length - source_row) if is_inside else 1
        done += count
        is_blank = (source_slice < 0) | (source_row < 0)
        if is_blank | (right - left < room):
            for start in range(line, line + count * pitch, pitch):
                fill(scratch, start, start + (room if is_blank else left), blanks)
                fill(scratch, start + (right & -lanes), start + room, blanks)
        if is_blank:
            continue
        at = row_index(job, view, plane, source_slice, source_row) + (left - pad) * view.column
        copy_rows(view.reader, view, at, count, right - left, scratch, line + left, pitch)
        if job.padding > ZEROS and right - left < width:
            call(job.stages.copy_border, (job, line, count, left, right))


def copy_border(job: Job, line: int, rows: int, left: int, right: int) -> None:
    """Fill staged rows' columns before `left` and from `right` on with the pixels they show."""
    scratch = scratch_of(job)
    span = job.columns
    axis = job.column_axis
    pitch = job.at.pitch
    width = span.last + span.reach - span.first
    for k in range(left + width - right):
        column = k if k < left else k - left + right
        shown = source(axis, job.padding, span.first + column) + axis.pad - span.first
        for start in range(line, line + rows * pitch, pitch):
            scratch[np.uint64(start + column)] = scratch[np.uint64(start + shown)]


def add_errors(job: Job, z: int, top: int, rows: int, place: int) -> None:
    """Add up |x - y| over the tile's own rows in a band of the history that still holds pixels."""
    depth, axis = job.depth_axis, job.row_axis
    if not max(job.depth.start, depth.pad) <= z < min(job.depth.stop, depth.pad + depth.length):
        return
    scratch = scratch_of(job)
    lanes = lanes_of(scratch)
    low = max(top, job.rows.start, axis.pad) - top
    high = min(top + rows, job.rows.stop, axis.pad + axis.length) - top
    errors = job.at.sums + ERROR * job.at.line
    for j in range(job.packing.length):
        error = load(scratch, errors + j * lanes)
        column = place + j * job.at.history.step
        for i in range(column + low * lanes, column + high * lanes, lanes):
            error += absolute(load(scratch, i) - load(scratch, i + BAND_ROWS * lanes))
        store(scratch, errors + j * lanes, error)


def take_weights(job: Job, z: int, row: int, low: int, high: int) -> None:
    """Put a row of windows' weights in segments. Those from `low` to `high` are staged together."""
    scratch = scratch_of(job)
    view = job.weight
    pitch = job.at.pitch
    staged = staged_band(job, 2)
    room = job.packing.segments * job.packing.length
    width = job.columns.last - job.columns.first
    if row == low:
        for k in range(job.packing.planes):
            to = staged + k * room
            for start in range(to, to + (high - low) * pitch, pitch):
                fill(
                    scratch, start + (width & -lanes_of(scratch)), start + room, splat(scratch, 0.0)
                )
            plane = job.plane + min(k, job.present_planes - 1)
            at = row_index(job, view, plane, z, low) + job.columns.first * view.column
            copy_rows(view.reader, view, at, high - low, width, scratch, to, pitch)
    plain = staged_rows(job, staged + (row - low) * pitch)
    transpose_rows(job.stages.to_segments, plain, scratch, job.at.weights, 0, 1, job.packing.length)
