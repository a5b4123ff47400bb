"""How pixels get into scratch memory, and become u and d.

Rows that need padding or another dtype are first *staged*: copied to scratch as plain rows.
All others are cut into segments from where they lie in the tensor.
"""

import numpy as np

from mssim_torch.kernels.cpu.ssim.job import (
    ERROR,
    IN_X,
    Job,
    band_start,
    row_index,
    scratch_of,
    source,
    staged_band,
    staged_rows,
    tensor_rows,
)
from mssim_torch.kernels.cpu.ssim.tiling import BAND_ROWS, Axis, Span
from mssim_torch.runtime.cpu.compiler import Floats, call, helper
from mssim_torch.runtime.cpu.readers import View, copy_rows, transpose_rows
from mssim_torch.runtime.cpu.simd import (
    absolute,
    array_at,
    fill,
    lanes_of,
    load,
    masked,
    pair_sums,
    splat,
    store,
)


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
    if job.needs.errors:
        call(job.stages.add_errors, (job, z, top, rows, place))
    _turn_into_u_and_d(job, scratch, place, rows)


@helper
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
    source_slice = source(job.depth_axis, z)

    done = 0
    while done < rows:
        # The rows inside the image are copied together, and those of the padding one by one.
        line = to + done * pitch
        source_row = source(job.row_axis, top + done)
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
        first_pixel = row_index(job, view, plane, source_slice, source_row)
        at = first_pixel + (left - pad) * view.column
        copy_rows(view.reader, view, at, count, right - left, scratch, line + left, pitch)
        if job.column_axis.before >= 0 and right - left < width:
            call(job.stages.copy_border, (job, view, first_pixel, line, count, left, right))


def copy_border(job: Job, view: View, at: int, line: int, rows: int, left: int, right: int) -> None:
    """Fill staged rows' columns before `left` and from `right` on with the pixels they show.

    In the view, the first row starts at `at`. It serves for the pixels that another tile has.
    """
    scratch = scratch_of(job)
    span = job.columns
    axis = job.column_axis
    pitch = job.at.pitch
    width = span.last + span.reach - span.first
    for k in range(left + width - right):
        column = k if k < left else k - left + right
        pixel = source(axis, span.first + column)
        shown = pixel + axis.pad - span.first
        if not left <= shown < right:
            far = at + pixel * view.column
            copy_rows(view.reader, view, far, rows, 1, scratch, line + column, pitch)
            continue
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
    lanes = lanes_of(scratch)
    view = job.weight
    pitch = job.at.pitch
    length = job.packing.length
    room = job.packing.segments * length
    width = job.columns.last - job.columns.first
    for term in range(job.needs.maps):
        staged = staged_band(job, term)
        for k in range(job.packing.planes if row == low else 0):
            to = staged + k * room
            for start in range(to, to + (high - low) * pitch, pitch):
                fill(scratch, start + (width & -lanes), start + room, splat(scratch, 0.0))
            plane = term * job.planes + job.plane + min(k, job.present_planes - 1)
            at = row_index(job, view, plane, z, low) + job.columns.first * view.column
            copy_rows(view.reader, view, at, high - low, width, scratch, to, pitch)
        plain = staged_rows(job, staged + (row - low) * pitch)
        line = job.at.weights + term * job.at.line
        transpose_rows(job.stages.to_segments, plain, scratch, line, 0, 1, length)
        if job.column_axis.kept.stride > 1:
            for i in range(0, length * lanes, lanes):
                exists = load(scratch, job.at.exists + i)
                store(scratch, line + i, masked(load(scratch, line + i), exists))


# What a mask adds to a pass. A masked pixel may hold anything, and gets u = d = 0.
#
# When renormalising, the mask goes through the blurs too, as a field of 1 and 0. That gives the
# *share* of each window that is present. Scoring divides the moments and the coefficients by it,
# and a missing pixel gets no gradient.


def read_mask_band(job: Job, z: int, top: int, rows: int, band: int) -> None:
    """Put a band of the mask in its history, and clear u and d of that band where it is False."""
    scratch = scratch_of(job)
    at = job.at
    lanes = lanes_of(scratch)
    length = job.packing.length
    staged = staged_band(job, 2)
    masks = band_start(job, at.mask_history, z, band)
    stage(job, job.mask, z, top, rows, staged, 1.0)  # the zeros of a padding are present
    plain = staged_rows(job, staged)
    transpose_rows(job.stages.to_mask_history, plain, scratch, masks, lanes, rows, length)

    pixels = band_start(job, at.history, z, band)
    mask_step, pixel_step = at.mask_history.step, at.history.step
    for j in range(length):
        for row in range(BAND_ROWS):
            mask = load(scratch, masks + j * mask_step + row * lanes)
            u = pixels + j * pixel_step + row * lanes
            d = u + BAND_ROWS * lanes
            store(scratch, u, masked(load(scratch, u), mask))
            store(scratch, d, masked(load(scratch, d), mask))


# The means of blocks of 2 × 2 pixels, as `kernels/pyramid` forms them, while a band is at hand.


def halve_band(job: Job, top: int, rows: int) -> None:
    """For the blocks whose first pixel is the tile's own, and in those rows. Images only."""
    if top - job.rows.reach < job.rows.counted:  # another part has them
        return
    height, width = job.row_axis.length, job.column_axis.length
    half_height, half_width = (height + 1) // 2, (width + 1) // 2
    low, high = _blocks(job.row_axis, job.rows, top, top + rows)
    left, right = _blocks(job.column_axis, job.columns, job.columns.start, job.columns.stop)
    for k in range(2):
        view = job.y if k else job.x
        pixels = array_at(view.address, view.extent, job.real.dtype)
        size = job.planes * half_height * half_width
        out = array_at(job.halved_y if k else job.halved_x, size, job.real.dtype)
        for plane in range(job.plane, job.plane + job.present_planes):
            corner = row_index(job, view, plane, 0, 0)
            for row in range(low, high):
                upper = corner + 2 * row * view.row
                lower = corner + min(2 * row + 1, height - 1) * view.row
                to = (plane * half_height + row) * half_width
                _halve_row(pixels, upper, lower, width, out, to, left, right)


@helper
def _blocks(axis: Axis, span: Span, start: int, stop: int) -> tuple[int, int]:
    """Those whose first pixel lies between these positions, and belongs to the span."""
    first_pixel = max(max(start, span.start) - axis.pad, 0)
    last_pixel = min(min(stop, span.stop) - axis.pad, axis.length)
    return (first_pixel + 1) // 2, (last_pixel + 1) // 2


@helper
def _halve_row(
    pixels: Floats, upper: int, lower: int, width: int, out: Floats, to: int, left: int, right: int
) -> None:
    """The blocks from `left` to `right`. An odd width repeats its last pixel."""
    lanes = lanes_of(out)
    in_vectors = left + (max(min(right, width // 2) - left, 0) & -lanes)
    for block in range(left, in_vectors, lanes):
        c = 2 * block
        first = load(pixels, upper + c) + load(pixels, lower + c)
        second = load(pixels, upper + c + lanes) + load(pixels, lower + c + lanes)
        store(out, to + block, pair_sums(first, second) * splat(out, 0.25))
    for block in range(in_vectors, right):
        even = 2 * block
        odd = min(even + 1, width - 1)
        left_sum = pixels[np.uint64(upper + even)] + pixels[np.uint64(lower + even)]
        right_sum = pixels[np.uint64(upper + odd)] + pixels[np.uint64(lower + odd)]
        out[np.uint64(to + block)] = (left_sum + right_sum) / 4
