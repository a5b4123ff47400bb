"""The fused pass on a GPU. For an image it computes what `ssim/formula.py` does, in this order:

    for each task, on one warp:
        find the centres
        for each row, from the top:
            read x and y, and form u and d
            get the columns to the right from other lanes, by shuffles
            blur u, d, u² and d² across, and add them into the sums of the open windows
            score the windows that are now complete      → each one's coefficients
            get the columns to the left, and blur the coefficients in the same way
            combine those that are complete with u and d → the gradient, which is written
        write the task's sum

Reading row t completes the windows that start at row t - reach, and with them the gradient of the
pixels in that row. The open sums stay in registers, so there is no shared memory and no barrier.

Who owns what, for an 11×11 window:

    a plane                           one task's strip: 64 columns, two for each lane
    ┌─────────┬─────────┬──
    │ strip 0 │ strip 1 │ chunk 0      lane 0    4 5                       31
    ├─────────┼─────────┼──               ┌───────┬─────────────────────────┐ ─ ─ ─ ┐
    │         │ a task  │ chunk 1         │ halo  │ owned: summed, written  │ read
    ├─────────┼─────────┼──               └───────┴─────────────────────────┘ ─ ─ ─ ┘
                                             10                54               10

A task also starts ten rows above its chunk, for the windows that cover its first rows. A volume is
blurred across slices as it is read, and `spread_slices` blurs it back.
"""

import triton
import triton.language as tl

from mssim_torch.kernels.gpu.ssim.reading import (
    Frame,
    Pair,
    blur_extra_row,
    centred,
    fetch,
    fetch_row,
    find_frame,
    frame_of,
    gain_of,
    is_present,
    open_planes,
    take_row,
)
from mssim_torch.kernels.gpu.ssim.scoring import score_row
from mssim_torch.kernels.gpu.ssim.strips import (
    Cut,
    Numbers,
    Strip,
    column_source,
    own_strip,
    row_at,
    row_source,
    slice_source,
)
from mssim_torch.kernels.gpu.ssim.warps import blur, repeated, widen_left, zero_fields
from mssim_torch.kernels.gpu.ssim.writing import (
    Target,
    target_of,
    write_centres,
    write_fields,
    write_gradient,
    write_map,
    write_sums,
)
from mssim_torch.runtime.gpu.pixels import Extent, Several, View, block_of_pixels, plane_of
from mssim_torch.runtime.gpu.sums import total_if_last


@triton.jit
def sweep(
    x: View,
    y: View,
    mask: View,
    weight: View,
    ranges: View,
    out: tl.tensor,
    out_y: tl.tensor,
    sums: tl.tensor,
    centres: tl.tensor,
    total: tl.tensor,
    ticket_at: tl.tensor,
    extent: Extent,
    out_size: Extent,
    cut: Cut,
    numbers: Numbers,
    V: tl.constexpr,
) -> None:
    """`out` gets what `V.needs.output` names, and `sums` each task's sum, and then each one's mass.

    With "fields", `centres` gets each task's. If `ticket_at` is not 0, `sums` is a tally, and the
    last task to finish writes their `total`.
    """
    strip = own_strip(extent, cut, V)
    plane = strip.task.plane
    planes = open_planes(x, y, mask, plane, extent.channels)
    weights = ()
    if weight is not None:
        batch = cut.tasks // (cut.slices * cut.chunks * cut.strips)  # its planes
        for k in tl.static_range(V.needs.maps):
            weights += (plane_of(weight, plane + k * batch, extent.channels),)
    target = ()
    if out is not None:
        target = target_of(out, out_y, out_size, strip.task, cut, V)
    gain = gain_of(ranges, numbers.data_range, plane, extent.channels)
    frame = find_frame(planes, strip, cut.steps, gain, numbers.harmless_span, V)
    if V.needs.output == "fields":
        write_centres(centres, frame, strip.task, V)

    loss, mass = _walk_down(planes, weights, target, frame, strip, cut.steps, numbers, V)

    write_sums(sums, loss, cut, V)
    if weight is not None or V.needs.sums_errors:
        write_sums(sums + cut.tasks, mass, cut, V)
    if total is not None:
        if ticket_at > 0:
            total_if_last(sums, cut.tasks, ticket_at, numbers.bias, total)


@triton.jit
def _walk_down(
    planes: Pair,
    weights: Several,
    target: Target,
    frame: Frame,
    strip: Strip,
    steps: tl.tensor,
    numbers: Numbers,
    V: tl.constexpr,
) -> Several:
    """Read `steps` rows, and write what they complete. Returns each lane's loss and mass."""
    REACH: tl.constexpr = len(V.taps.down) - 1
    first = strip.task.first
    loss = tl.zeros_like(frame.centre_x)
    mass = loss
    open_moments = repeated(zero_fields(V), len(strip.columns) * REACH)
    open_coefficients = open_moments
    open_shares = repeated(loss, len(strip.columns) * REACH * V.needs.renormalizes)
    open_products = repeated(loss, len(strip.columns) * REACH * V.needs.has_terms)
    ahead = ()
    if V.prefetch:
        ahead = fetch_row(
            planes, strip.own_slice, row_source(first, strip.extent, V), strip.sources
        )

    # The first rows complete no window. With a loop of their own, the main one has no branch.
    for step in range(REACH):
        newest = first + step
        wide, ahead, error = take_row(planes, frame, strip, newest, ahead, V)
        open_moments = blur(wide, open_moments, V.taps.down, V.taps.across).open
        if V.needs.renormalizes:
            open_shares = blur_extra_row(planes, frame, strip, newest, open_shares, True, V).open
        if V.needs.has_terms:
            open_products = blur_extra_row(
                planes, frame, strip, newest, open_products, False, V
            ).open
        loss += error * numbers.l1_scale
        if V.needs.sums_errors:
            mass += error

    for step in range(steps - REACH):
        newest = first + step + REACH
        wide, ahead, error = take_row(planes, frame, strip, newest, ahead, V)
        moments, open_moments = blur(wide, open_moments, V.taps.down, V.taps.across)
        shares = ()
        products = ()
        if V.needs.renormalizes:
            shares, open_shares = blur_extra_row(planes, frame, strip, newest, open_shares, True, V)
        if V.needs.has_terms:
            products, open_products = blur_extra_row(
                planes, frame, strip, newest, open_products, False, V
            )
        row = row_at(first + step, strip, V)
        scored = score_row(moments, shares, products, weights, frame, numbers, strip, row, V)
        loss += scored.total * numbers.scale
        mass += error if V.needs.sums_errors else scored.mass
        if V.needs.has_l1:
            loss += error * numbers.l1_scale
        if V.needs.output == "map":
            write_map(target, scored.losses, strip, row)
        if V.has_adjoint:
            widened = widen_left(scored.coefficients, strip.leftwards, len(V.taps.across) - 1)
            blurred, open_coefficients = blur(
                widened, open_coefficients, V.taps.down, V.taps.across
            )
            if V.needs.output == "fields":
                write_fields(target, blurred, strip, row, V)
            else:
                write_gradient(target, blurred, planes, frame, numbers, strip, row, V)
    return loss, mass


# A volume's last blur: from the fields that the sweep leaves to the gradient.
#
# for each pixel, on one thread:
#     for each slice of windows in the slab that covers it:
#         gradient += tap · (base - u · along_u - d · along_d)


@triton.jit
def spread_slices(
    x: View,
    y: View,
    mask: View,
    ranges: View,
    out: tl.tensor,
    fields: tl.tensor,
    centres: tl.tensor,
    extent: Extent,
    out_depth: tl.tensor,
    reached: Extent,
    cut: Cut,
    numbers: Numbers,
    V: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Add a slab of fields, blurred across slices, into the gradient of the slices it reaches.

    Each field goes with u and d about the centres of the task that wrote it.
    """
    block = block_of_pixels(reached, BLOCK)
    size = tl.cast(reached.height, tl.int64) * reached.width
    in_slice = block.row.to(tl.int64) * reached.width + block.column
    out_slice = cut.first_slice + block.z - V.crops.deep
    is_written = block.inside & (out_slice >= 0) & (out_slice < out_depth)
    down = block.row + V.crops.down
    across = block.column + V.crops.across

    z = slice_source(cut.first_slice + block.z, extent, V).pixel
    row = row_source(down, extent, V).pixel
    column = column_source(across, extent, V).pixel
    planes = open_planes(x, y, mask, block.plane, extent.channels)
    stored = fetch(planes, z, row, column, is_written)
    gain = gain_of(ranges, numbers.data_range, block.plane, extent.channels)

    gradient = tl.zeros([BLOCK], V.real)
    for k in tl.static_range(len(V.taps.deep)):
        layer = block.plane * cut.slices + block.z - k
        in_slab = is_written & (block.z >= k) & (block.z - k < cut.slices)
        chunk = layer * cut.chunks + down // cut.chunk_rows
        task = chunk * cut.strips + across // (V.span - V.halo)
        centre = centres + 3 * task
        centre_x = tl.load(centre, in_slab, 0.0)
        centre_y = tl.load(centre + 1, in_slab, 0.0)
        frame = frame_of(centre_x, centre_y, tl.load(centre + 2, in_slab, 0.0), gain, V)
        pixel = centred(stored, frame)
        field = fields + 3 * size * layer + in_slice
        along = pixel.u * tl.load(field, in_slab, 0.0) + pixel.d * tl.load(
            field + size, in_slab, 0.0
        )
        gradient += (tl.load(field + 2 * size, in_slab, 0.0) - along) * V.taps.deep[k]
    if V.needs.renormalizes:
        gradient *= is_present(stored)
    at = out + (tl.cast(block.plane, tl.int64) * out_depth + out_slice) * size + in_slice
    tl.store(at, tl.load(at, is_written) + gradient * (4 * numbers.scale * gain), mask=is_written)
