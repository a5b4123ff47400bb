"""How the gradient and the map leave scratch memory."""

from collections.abc import Callable

import numpy as np

from mssim_torch.kernels.cpu.ssim.job import (
    IN_OUT,
    Job,
    band_start,
    blurred_line,
    is_settled,
    ring_step,
    row_index,
    scratch_of,
    source,
    staged_band,
    staged_rows,
    tensor_rows,
)
from mssim_torch.kernels.cpu.ssim.scoring import next_probed
from mssim_torch.kernels.cpu.ssim.tiling import BAND_ROWS, Axis
from mssim_torch.runtime.cpu.compiler import Floats, call, helper
from mssim_torch.runtime.cpu.readers import View, copy_rows, transpose_rows
from mssim_torch.runtime.cpu.simd import fma, fnma, if_less, lanes_of, load, splat, store

_HISTORY_STEP = ring_step(2)
_MASK_STEP = ring_step(1)


def gradient_writer(coefficients: int, has_l1: bool, renormalizes: bool) -> Callable[..., None]:
    """The stage for these needs, which are constants in it."""
    want_y = coefficients > 3  # x has two slopes and a base, and y adds a base of its own
    has_slope_for_y = coefficients > 4  # as the three terms need

    def write_gradient(job: Job, z: int, top: int, rows: int, skipped: int) -> None:
        """Combine the blurred coefficients with u and d, for rows from the band's `skipped` on.

            gradient = gain · (base - u · slope_u ∓ d · slope_d)

        Those of x and y take the place of the two slopes, and are written from there.
        """
        scratch = scratch_of(job)
        at = job.at
        lanes = lanes_of(scratch)
        line = at.line
        is_pixel = at.is_pixel
        length = job.packing.length
        zero = splat(scratch, 0.0)
        full_gain = splat(scratch, 4 * job.scale) * load(scratch, at.gain)
        centre_d = load(scratch, at.centre_d)

        # These rows were read `reach` rows ago, and so may lie in two bands of the history.
        ring = at.history
        history = band_start(job, ring, z, 0)
        band, row_in_band = divmod(top - job.rows.first, BAND_ROWS)
        slot = band % ring.bands
        centred = top - job.rows.reach // 2  # the row of windows whose centres are the top row
        probed = next_probed(job, centred)
        for row in range(rows):
            first_line = blurred_line(job, skipped + row, 0)
            pixels = history + slot * ring.band_size + row_in_band * lanes
            if renormalizes:
                masks = band_start(job, at.mask_history, z, slot) + row_in_band * lanes
            if has_l1:
                l1_scale = splat(scratch, job.l1_scale * _is_in_image(job, z, top + row))
            for j in range(length):
                pixel = pixels + j * _HISTORY_STEP * lanes
                u = load(scratch, pixel)
                d = load(scratch, pixel + BAND_ROWS * lanes)
                gain = full_gain
                if renormalizes:
                    gain = gain * load(scratch, masks + j * _MASK_STEP * lanes)
                i = first_line + j * lanes
                slope_u = load(scratch, i)
                slope_d = load(scratch, i - line)
                for_x = fnma(d, slope_d, fnma(u, slope_u, load(scratch, i - 2 * line))) * gain
                signs = zero
                if has_l1:
                    size = l1_scale * load(scratch, is_pixel + j * lanes)
                    error = d + centre_d
                    signs = if_less(zero, error, size, if_less(error, zero, zero - size, zero))
                    for_x += signs
                store(scratch, i, for_x)
                if want_y:
                    for_y = fma(d, slope_d, fnma(u, slope_u, load(scratch, i - 3 * line)))
                    if has_slope_for_y:
                        for_y = fma(d - u, load(scratch, i - 4 * line), for_y)
                    store(scratch, i - line, for_y * gain - signs)
            if centred + row == probed:
                probed = next_probed(job, probed + 1)
                call(job.stages.probe_gradients, (job, skipped + row))
            row_in_band += 1
            if row_in_band == BAND_ROWS:
                row_in_band = 0
                slot = slot + 1 if slot + 1 < ring.bands else 0

        for k in range(1 + want_y):
            view = job.out_y if k else job.out_x
            _write_lines(job, view, blurred_line(job, skipped, k), z, top, rows)

    return write_gradient


@helper
def _is_in_image(job: Job, z: int, row: int) -> bool:
    is_slice = 0 <= z - job.depth_axis.pad < job.depth_axis.length
    return is_slice and 0 <= row - job.row_axis.pad < job.row_axis.length


@helper
def _write_lines(job: Job, view: View, first: int, z: int, top: int, rows: int) -> None:
    """Segments that are all this tile's to write go straight to the tensor. Others are staged."""
    length = job.packing.length
    is_whole = job.columns.write_stop - job.columns.write_start == job.packing.segments * length
    is_direct = is_whole & (job.copies_pixels == 0) & (view.column == 1)
    is_direct &= view.itemsize == job.real.itemsize
    plain = staged_rows(job, staged_band(job, 0))
    if is_direct:
        plain = tensor_rows(job, view, IN_OUT, z, top)
    rise = -job.needs.moments * job.at.line
    transpose_rows(job.stages.from_segments, plain, scratch_of(job), first, rise, rows, length)
    if not is_direct:
        call(job.stages.write_rows, (job, view, z, top, rows))


def write_rows(job: Job, view: View, z: int, top: int, rows: int) -> None:
    """Write staged rows of the gradient as they are."""
    scratch = scratch_of(job)
    span = job.columns
    room = job.packing.segments * job.packing.length
    count = span.write_stop - span.write_start
    staged = staged_band(job, 0) + span.write_start - span.first
    out_slice = z - _cropped(job, job.depth_axis)
    out_row = top - _cropped(job, job.row_axis)
    for k in range(job.present_planes):
        if is_settled(job, job.plane + k):
            continue
        at = row_index(job, view, job.plane + k, out_slice, out_row)
        at += (span.write_start - _cropped(job, job.column_axis)) * view.column
        copy_rows(job.writer, view, at, rows, count, scratch, staged + k * room, job.at.pitch)


@helper
def _cropped(job: Job, axis: Axis) -> int:
    """How many positions lie before the first of the gradient."""
    return 0 if job.keeps_margins and axis.before >= 0 else axis.pad


def fold_rows(job: Job, view: View, z: int, top: int, rows: int) -> None:
    """`write_rows` where the gradient of a margin goes to the pixels that it shows.

    One task must hold both. It meets them in the same order every time. A row that comes
    to its pixels first is written, and any later one is added to what is there.
    """
    scratch = scratch_of(job)
    pitch = job.at.pitch
    spare = staged_band(job, 1)
    room = job.packing.segments * job.packing.length
    pad = job.column_axis.pad
    left = max(job.columns.write_start, pad)
    right = min(job.columns.write_stop, pad + job.column_axis.length)
    count = right - left
    out_slice = source(job.depth_axis, z)
    is_new_slice = _is_first_copy(job.depth_axis, z)

    for k in range(job.present_planes):
        if is_settled(job, job.plane + k):
            continue
        origin = staged_band(job, 0) + k * room - job.columns.first  # of position 0
        _fold_columns(job, scratch, origin, rows, left, right)
        done = 0
        while done < rows:
            position = top + done
            line = origin + done * pitch + left
            out_row = source(job.row_axis, position)
            at = (
                row_index(job, view, job.plane + k, out_slice, out_row) + (left - pad) * view.column
            )
            together = 1
            if not (is_new_slice and _is_first_copy(job.row_axis, position)):
                copy_rows(view.reader, view, at, 1, count, scratch, spare, pitch)
                for c in range(0, count, lanes_of(scratch)):
                    store(scratch, spare + c, load(scratch, spare + c) + load(scratch, line + c))
                line = spare
            elif position >= job.row_axis.pad:  # with the image's next rows, while they are new too
                while done + together < rows and _is_first_copy(job.row_axis, position + together):
                    together += 1
            copy_rows(job.writer, view, at, together, count, scratch, line, pitch)
            done += together


@helper
def _fold_columns(job: Job, scratch: Floats, origin: int, rows: int, left: int, right: int) -> None:
    """Add the staged columns before `left` and from `right` on to the pixels that they show."""
    span = job.columns
    pitch = job.at.pitch
    before = left - span.write_start
    for n in range(before + span.write_stop - right):
        column = span.write_start + n if n < before else right + n - before
        shown = source(job.column_axis, column) + job.column_axis.pad
        for line in range(origin, origin + rows * pitch, pitch):
            scratch[np.uint64(line + shown)] += scratch[np.uint64(line + column)]


@helper
def _is_first_copy(axis: Axis, position: int) -> bool:
    """Whether no earlier position shows the same pixel."""
    if position < axis.pad:
        return axis.step != 0 or position == 0
    if position >= axis.pad + axis.length:
        return False
    distance = position - axis.pad - axis.before  # from the first pixel that the margin shows
    is_shown_before = 0 <= distance * axis.step < axis.pad and (axis.step != 0 or distance == 0)
    return not is_shown_before


def write_map(job: Job, z: int, row: int, low: int, high: int) -> None:
    """Stage the working row of windows. Those from `low` to `high` are written together."""
    scratch = scratch_of(job)
    pitch = job.at.pitch
    length = job.packing.length
    count = job.columns.last - job.columns.first
    for term in range(job.needs.maps):
        staged = staged_band(job, term)
        plain = staged_rows(job, staged + (row - low) * pitch)
        line = job.at.work + term * job.at.work_size
        transpose_rows(job.stages.from_segments, plain, scratch, line, 0, 1, length)
        for k in range(job.present_planes if row + 1 == high else 0):
            plane = term * job.planes + job.plane + k
            at = row_index(job, job.out_x, plane, z, low) + job.columns.first
            first = staged + k * job.packing.segments * length
            copy_rows(job.writer, job.out_x, at, high - low, count, scratch, first, pitch)
