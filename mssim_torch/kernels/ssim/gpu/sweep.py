"""The fused pass on a GPU. For an image it computes what `eager.py` does, in this order:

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
blurred across slices as it is read, and `slices.py` blurs it back.
"""

import triton
import triton.language as tl

from mssim_torch.kernels.ssim.gpu.centring import find_frame
from mssim_torch.kernels.ssim.gpu.reading import (
    Frame,
    Pair,
    fetch_row,
    gain_of,
    open_planes,
    take_row,
)
from mssim_torch.kernels.ssim.gpu.renormalizing import blur_mask_row
from mssim_torch.kernels.ssim.gpu.scoring import score_row
from mssim_torch.kernels.ssim.gpu.strips import Strip, own_strip, row_at, row_source
from mssim_torch.kernels.ssim.gpu.tasks import Cut, Numbers
from mssim_torch.kernels.ssim.gpu.warps import blur, repeated, widen_left, zero_fields
from mssim_torch.kernels.ssim.gpu.writing import (
    Target,
    target_of,
    write_centres,
    write_fields,
    write_gradient,
    write_map,
    write_sums,
)
from mssim_torch.runtime.gpu.pixels import Extent, Several, View, plane_of
from mssim_torch.runtime.gpu.sums import total_if_last


@triton.jit
def sweep(
    x: View,
    y: View,
    mask: View,
    weight: View,
    ranges: View,
    out: tl.tensor,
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
    """`out` gets what `V.output` names, and `sums` each task's sum, and then each one's mass.

    With "fields", `centres` gets each task's. If `ticket_at` is not 0, `sums` is a tally, and the
    last task to finish writes their `total`.
    """
    strip = own_strip(extent, cut, V)
    plane = strip.task.plane
    planes = open_planes(x, y, mask, plane, extent.channels)
    weights = ()
    if weight is not None:
        weights += (plane_of(weight, plane, extent.channels),)
    target = ()
    if out is not None:
        target = target_of(out, out_size, strip.task, V)
    gain = gain_of(ranges, numbers.data_range, plane, extent.channels)
    frame = find_frame(planes, strip, cut.steps, gain, numbers.harmless_span, V)
    if V.output == "fields":
        write_centres(centres, frame, strip.task, V)

    loss, mass = _walk_down(planes, weights, target, frame, strip, cut.steps, numbers, V)

    write_sums(sums, loss, cut, V)
    if weight is not None:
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
    open_shares = ()
    if V.renormalizes:
        open_shares = repeated(loss, len(strip.columns) * REACH)
    ahead = ()
    if V.prefetch:
        ahead = fetch_row(
            planes, strip.own_slice, row_source(first, strip.extent, V), strip.sources
        )

    # The first rows complete no window. With a loop of their own, the main one has no branch.
    for step in range(REACH):
        wide, ahead, error = take_row(planes, frame, strip, first + step, ahead, V)
        open_moments = blur(wide, open_moments, V.taps.down, V.taps.across).open
        if V.renormalizes:
            open_shares = blur_mask_row(planes, strip, first + step, open_shares, V).open
        loss += error * numbers.l1_scale

    for step in range(steps - REACH):
        wide, ahead, error = take_row(planes, frame, strip, first + step + REACH, ahead, V)
        moments, open_moments = blur(wide, open_moments, V.taps.down, V.taps.across)
        shares = ()
        if V.renormalizes:
            shares, open_shares = blur_mask_row(planes, strip, first + step + REACH, open_shares, V)
        row = row_at(first + step, strip, V)
        scored = score_row(moments, shares, weights, frame, numbers, strip, row)
        loss += scored.total * numbers.scale
        mass += scored.mass
        if V.has_l1:
            loss += error * numbers.l1_scale
        if V.output == "map":
            write_map(target, scored.losses, strip, row)
        if V.has_adjoint:
            widened = widen_left(scored.coefficients, strip.leftwards, len(V.taps.across) - 1)
            blurred, open_coefficients = blur(
                widened, open_coefficients, V.taps.down, V.taps.across
            )
            if V.output == "fields":
                write_fields(target, blurred, strip, row, V)
            else:
                write_gradient(target, blurred, planes, frame, numbers, strip, row, V)
    return loss, mass
