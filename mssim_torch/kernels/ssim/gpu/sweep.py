"""The fused pass: one warp walks down a strip of columns, with the open windows' sums in registers.

Reading row t completes the windows that start at row t - TALL, and with them the gradient of the
pixels in that row.
"""

import triton
import triton.language as tl

from mssim_torch.kernels.ssim.gpu.centring import find_frame
from mssim_torch.kernels.ssim.gpu.reading import (
    centred_row,
    fetch_row,
    gain_of,
    open_planes,
    source,
)
from mssim_torch.kernels.ssim.gpu.stages import (
    absolute_error,
    moments_across_slices,
    score_row,
    with_squares,
    write_fields,
    write_gradient,
    write_map,
)
from mssim_torch.kernels.ssim.gpu.warps import blur, repeated, routes, widen_left, widen_right
from mssim_torch.runtime.gpu.pixels import plane_of
from mssim_torch.runtime.gpu.sums import total_if_last


@triton.jit
def _lane_columns(
    first: tl.tensor,
    slot: tl.tensor,
    width: tl.tensor,
    PAD: tl.constexpr,
    PADDING: tl.constexpr,
    WIDE: tl.constexpr,
    HALO: tl.constexpr,
    SPAN: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tl.tuple:
    """A lane's own columns, those that it reads beyond the strip, and the former's places."""
    near, far, places = (), (), ()
    for j in tl.static_range(COLUMNS):
        column = first + slot + j
        near += (source(column, width, PAD, PADDING),)
        pixel, inside = source(column + SPAN, width, PAD, PADDING)
        far += ((pixel, inside & (slot + j < WIDE)),)
        places += ((column, (column >= 0) & (column < width + 2 * PAD - WIDE), slot + j >= HALO),)
    return near, far, places


@triton.jit
def _take_row(
    strip: tl.tuple,
    position: tl.tensor,
    ahead: tl.tuple,
    nothing: tl.tensor,
    DEEP: tl.constexpr,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
    WIDE: tl.constexpr,
    L1: tl.constexpr,
) -> tl.tuple:
    """A row's moments, widened for the blur; the next row's pixels; and the row's Σ |x - y|.

    `ahead` holds this row's pixels, or is empty if they are not fetched in advance.
    """
    planes, frame, extent, z, own_slice, near, far, places, rightwards, top, bottom = strip
    COLUMNS: tl.constexpr = len(near)
    reading = source(position, extent.height, PADS[1], PADDING)
    error = tl.zeros_like(frame.centre_x)
    if len(DEEP) > 1:
        blurred = moments_across_slices(
            planes, frame, z, extent.depth, reading, near + far, nothing, DEEP, PADS[0], PADDING
        )
        wide = widen_right(blurred[:COLUMNS], blurred[COLUMNS:], rightwards, WIDE)
    else:
        if len(ahead) > 0:  # the next row travels while this one is worked on
            pixels, following = ahead, source(position + 1, extent.height, PADS[1], PADDING)
            ahead = fetch_row(planes, own_slice, following, near + far)
        else:
            pixels = fetch_row(planes, own_slice, reading, near + far)
        pairs, errors = centred_row(pixels, frame)
        # Squaring again is cheaper than shuffling the squares.
        wide = with_squares(widen_right(pairs[:COLUMNS], pairs[COLUMNS:], rightwards, WIDE))
        if L1:
            real = (position >= top) & (position < bottom) & (reading[0] == position - PADS[1])
            error = absolute_error(errors, places, near, real, PADS[2])
    return wide, ahead, error


@triton.jit
def _store_sums(
    out: tl.tensor, values: tl.tensor, tasks: tl.tensor, TASKS: tl.constexpr, LANES: tl.constexpr
) -> None:
    done = tl.program_id(0) * TASKS + tl.arange(0, TASKS)
    tl.store(out + done, tl.sum(values.to(tl.float64).reshape(TASKS, LANES), 1), mask=done < tasks)


@triton.jit
def sweep(
    x: tl.tuple,
    y: tl.tuple,
    mask: tl.tuple,
    weight: tl.tuple,
    ranges: tl.tuple,
    out: tl.tensor,
    sums: tl.tensor,
    centres: tl.tensor,
    whole: tl.tensor,
    ticket_at: tl.tensor,
    extent: tl.tuple,
    out_size: tl.tuple,
    cut: tl.tuple,
    constants: tl.tuple,
    DEEP: tl.constexpr,
    DOWN: tl.constexpr,
    ACROSS: tl.constexpr,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
    OUTPUT: tl.constexpr,
    L1: tl.constexpr,
    SPAN: tl.constexpr,
    LANES: tl.constexpr,
    TASKS: tl.constexpr,
    PREFETCH: tl.constexpr,
) -> None:
    """OUTPUT is "sums", "map", "gradient", or for volumes "fields", with each task's `centres`.

    If `ticket_at` is not 0, `sums` is a tally, and `whole` gets their total.
    A GPU runs one task in a program. The interpreter, whose cost is per operation, runs TASKS.
    """
    TALL: tl.constexpr = len(DOWN) - 1
    WIDE: tl.constexpr = len(ACROSS) - 1
    ADJOINT: tl.constexpr = OUTPUT == "gradient" or OUTPUT == "fields"
    HALO: tl.constexpr = WIDE if ADJOINT else 0  # windows computed only for the gradient's sake
    COLUMNS: tl.constexpr = SPAN // LANES
    SHUFFLES: tl.constexpr = (WIDE + COLUMNS - 1) // COLUMNS
    thread, task = tl.arange(0, TASKS * LANES), tl.program_id(0)
    if TASKS > 1:
        task = tl.minimum(task * TASKS + thread // LANES, cut.tasks - 1)
    layer, top = task // (cut.strips * cut.chunks), task // cut.strips % cut.chunks * cut.chunk_rows
    plane, z = layer // cut.slices, cut.first_slice + layer % cut.slices
    first, bottom = tl.maximum(top - TALL, 0) if ADJOINT else top, top + cut.chunk_rows
    left, slot = task % cut.strips * (SPAN - HALO) - HALO, thread % LANES * COLUMNS
    near, far, places = _lane_columns(
        left, slot, extent.width, PADS[2], PADDING, WIDE, HALO, SPAN, COLUMNS
    )
    rightwards = routes(thread, SHUFFLES, 1, LANES, 1 if len(DEEP) == 1 else 2)
    leftwards = routes(thread, SHUFFLES, -1, LANES, 2)

    planes, weights = open_planes(x, y, mask, plane, extent.channels), ()
    if weight is not None:
        weights = plane_of(weight, plane, extent.channels)
    if out is not None:
        out += (
            tl.cast(layer, tl.int64)
            * out_size.height
            * out_size.width
            * (3 if OUTPUT == "fields" else 1)
        )
    frame = find_frame(
        planes,
        extent,
        z,
        first,
        cut.steps,
        near + far,
        gain_of(ranges, constants.data_range, plane, extent.channels),
        constants.harmless_span,
        OUTPUT == "map",
        len(DEEP),
        PADS,
        PADDING,
        TASKS,
        LANES,
    )
    if OUTPUT == "fields":
        own_centres = centres + 3 * task + thread * 0
        is_first_lane = thread % LANES == 0
        tl.store(own_centres, frame.centre_x, mask=is_first_lane)
        tl.store(own_centres + 1, frame.centre_y, mask=is_first_lane)
        tl.store(own_centres + 2, frame.centre_difference, mask=is_first_lane)

    own_slice = source(z, extent.depth, PADS[0], PADDING)
    total, mass = tl.zeros([TASKS * LANES], tl.float32), tl.zeros([TASKS * LANES], tl.float32)
    nothing = tl.join(tl.join(total, total), tl.join(total, total))
    open_moments, open_fields = repeated(nothing, COLUMNS * TALL), repeated(nothing, COLUMNS * TALL)
    ahead = ()
    if PREFETCH:
        ahead = fetch_row(
            planes, own_slice, source(first, extent.height, PADS[1], PADDING), near + far
        )
    strip = (planes, frame, extent, z, own_slice, near, far, places, rightwards, top, bottom)

    # The first rows complete no window. With a loop of their own, the main one has no branch.
    for step in range(TALL):
        wide, ahead, error = _take_row(
            strip, first + step, ahead, nothing, DEEP, PADS, PADDING, WIDE, L1
        )
        open_moments = blur(wide, open_moments, DOWN, ACROSS)[1]
        total += error * constants.l1_scale
    for step in range(cut.steps - TALL):
        position = first + step
        wide, ahead, error = _take_row(
            strip, position + TALL, ahead, nothing, DEEP, PADS, PADDING, WIDE, L1
        )
        moments, open_moments = blur(wide, open_moments, DOWN, ACROSS)
        has_windows = position < extent.height + 2 * PADS[1] - TALL
        row = (position, has_windows, (position >= top) & (position < bottom))
        losses, fields, row_total, row_mass = score_row(
            moments, weights, frame, constants, z, row, places
        )
        total, mass = total + row_total * constants.scale, mass + row_mass
        if L1:
            total += error * constants.l1_scale
        if OUTPUT == "map":
            write_map(out, out_size.width, losses, row, places)
        if ADJOINT:
            fields, open_fields = blur(
                widen_left(fields, leftwards, WIDE), open_fields, DOWN, ACROSS
            )
        if OUTPUT == "fields":
            write_fields(out, out_size, fields, row, places, PADS, PADDING)
        if OUTPUT == "gradient":
            pixel_row = source(position, extent.height, PADS[1], PADDING)[0]
            write_gradient(
                out,
                out_size,
                fields,
                planes,
                frame,
                constants,
                z,
                row,
                pixel_row,
                places,
                near,
                PADS,
                PADDING,
                L1,
            )

    _store_sums(sums, total, cut.tasks, TASKS, LANES)
    if weight is not None:
        _store_sums(sums + cut.tasks, mass, cut.tasks, TASKS, LANES)
    if whole is not None:
        if ticket_at > 0:
            total_if_last(sums, cut.tasks, ticket_at, constants.bias, whole)
