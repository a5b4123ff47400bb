"""From pixels to u and d, and to the moments that the blur takes."""

from typing import NamedTuple

import triton
import triton.language as tl

from mssim_torch.kernels.gpu.ssim.strips import Strip, row_at, row_source, slice_source
from mssim_torch.kernels.gpu.ssim.warps import (
    Blurred,
    blur,
    least_of_lanes,
    repeated,
    routes,
    widen_right,
    zero_fields,
)
from mssim_torch.kernels.ssim import centring
from mssim_torch.runtime.gpu.pixels import Several, Source, View, of_plane, plane_of, pointer_to


class Pair(NamedTuple):
    """The `Plane`s of both images, or a pixel of each as it is stored."""

    x: tl.tensor
    y: tl.tensor
    masks: Several  # the same of the mask, or empty if there is none


class Frame(NamedTuple):
    """How a task's pixels become u and d."""

    centre_x: tl.tensor  # u = gain · ((x - centre_x) + (y - centre_y))
    centre_y: tl.tensor
    centre_difference: tl.tensor  # d = gain · (x - y - centre_difference)
    gain: tl.tensor  # 1 / range


class Centred(NamedTuple):
    u: tl.tensor
    d: tl.tensor
    error: tl.tensor  # x - y


class Taken(NamedTuple):
    moments: Several  # u, d, u² and d², for a lane's columns and all that their windows reach
    ahead: Several  # the next row's pixels, or empty if they are not fetched in advance
    error: tl.tensor  # Σ |x - y| over the lane's own pixels


@triton.jit
def open_planes(x: View, y: View, mask: View, plane: tl.tensor, channels: tl.tensor) -> Pair:
    masks = ()
    if mask is not None:
        masks += (plane_of(mask, plane, channels),)
    return Pair(plane_of(x, plane, channels), plane_of(y, plane, channels), masks)


@triton.jit
def gain_of(
    ranges: View, data_range: tl.tensor, plane: tl.tensor, channels: tl.tensor
) -> tl.tensor:
    if ranges is not None:
        data_range = of_plane(ranges, plane, channels)
    return 1 / tl.cast(data_range, tl.float32)


@triton.jit
def fetch(planes: Pair, z: tl.tensor, row: tl.tensor, column: tl.tensor, inside: tl.tensor) -> Pair:
    """A pixel, unconverted, so that nothing has to wait for it yet. Padding is 0, and unmasked."""
    x = tl.load(pointer_to(planes.x, z, row, column), mask=inside, other=0)
    y = tl.load(pointer_to(planes.y, z, row, column), mask=inside, other=0)
    masks = ()
    if len(planes.masks) > 0:
        masks += (tl.load(pointer_to(planes.masks[0], z, row, column), mask=inside, other=1),)
    return Pair(x, y, masks)


@triton.jit
def fetch_row(planes: Pair, z: Source, row: Source, columns: Several) -> Several:
    pixels = ()
    for j in tl.static_range(len(columns)):
        inside = z.exists & row.exists & columns[j].exists
        pixels += (fetch(planes, z.pixel, row.pixel, columns[j].pixel, inside),)
    return pixels


@triton.jit
def centred(pixel: Pair, frame: Frame) -> Centred:
    """Masked pixels may hold anything. Their windows have no weight, so zeros will do."""
    x = pixel.x.to(tl.float32).to(frame.gain.dtype)
    y = pixel.y.to(tl.float32).to(frame.gain.dtype)
    u = ((x - frame.centre_x) + (y - frame.centre_y)) * frame.gain
    d = (x - y - frame.centre_difference) * frame.gain
    if len(pixel.masks) > 0:
        is_kept = pixel.masks[0] != 0
        u = tl.where(is_kept, u, 0.0)
        d = tl.where(is_kept, d, 0.0)
    return Centred(u, d, x - y)


@triton.jit
def take_row(
    planes: Pair, frame: Frame, strip: Strip, position: tl.tensor, ahead: Several, V: tl.constexpr
) -> Taken:
    """Read a row, unless `ahead` holds it already, and get the other lanes' parts of it."""
    REACH: tl.constexpr = len(V.taps.across) - 1
    COLUMNS: tl.constexpr = len(strip.columns)
    row = row_source(position, strip.extent, V)
    error = tl.zeros_like(frame.centre_x)
    if len(V.taps.deep) > 1:
        blurred = _moments_across_slices(planes, frame, strip, row, V)
        moments = widen_right(blurred[:COLUMNS], blurred[COLUMNS:], strip.rightwards, REACH)
    else:
        if V.prefetch:  # the next row travels while this one is worked on
            pixels = ahead
            following = row_source(position + 1, strip.extent, V)
            ahead = fetch_row(planes, strip.own_slice, following, strip.sources)
        else:
            pixels = fetch_row(planes, strip.own_slice, row, strip.sources)
        pairs = _u_and_d(pixels, frame)
        # Squaring again is cheaper than shuffling the squares.
        moments = _with_squares(
            widen_right(pairs[:COLUMNS], pairs[COLUMNS:], strip.rightwards, REACH)
        )
        if V.needs.has_l1:
            is_own_row = row_at(position, strip, V).is_owned & (row.pixel == position - V.pads.down)
            error = _absolute_error(pixels, frame, strip.columns, is_own_row, V)
    return Taken(moments, ahead, error)


@triton.jit
def _u_and_d(pixels: Several, frame: Frame) -> Several:
    pairs = ()
    for j in tl.static_range(len(pixels)):
        pixel = centred(pixels[j], frame)
        pairs += (tl.join(pixel.u, pixel.d),)
    return pairs


@triton.jit
def _with_squares(pairs: Several) -> Several:
    moments = ()
    for j in tl.static_range(len(pairs)):
        moments += (tl.join(pairs[j], pairs[j] * pairs[j]),)
    return moments


@triton.jit
def _absolute_error(
    pixels: Several, frame: Frame, columns: Several, is_own_row: tl.tensor, V: tl.constexpr
) -> tl.tensor:
    """Σ |x - y| over a lane's own pixels in a row, without the padding's copies."""
    total = tl.zeros_like(frame.centre_x)
    for j in tl.static_range(len(columns)):
        column = columns[j]
        counts = is_own_row & column.is_owned & (column.pixel == column.position - V.pads.across)
        total += tl.where(counts, tl.abs(centred(pixels[j], frame).error), 0.0)
    return total


@triton.jit
def _moments_across_slices(
    planes: Pair, frame: Frame, strip: Strip, row: Source, V: tl.constexpr
) -> Several:
    """A row of u, d and their squares, blurred through a volume's slices as it is read."""
    blurred = repeated(zero_fields(V), len(strip.sources))
    for k in range(len(V.taps.deep)):
        z = slice_source(strip.task.z + k, strip.extent, V)
        moments = _with_squares(_u_and_d(fetch_row(planes, z, row, strip.sources), frame))
        blurred = add_slice(blurred, moments, k, V)
    return blurred


@triton.jit
def add_slice(sums: Several, moments: Several, k: tl.tensor, V: tl.constexpr) -> Several:
    """The loop over slices is not unrolled, so tap k has to be picked out of the constants."""
    tap = tl.full([], V.taps.deep[0], V.real)
    for i in tl.static_range(1, len(V.taps.deep)):
        tap = tl.where(k == i, tl.full([], V.taps.deep[i], V.real), tap)
    added = ()
    for j in tl.static_range(len(sums)):
        added += (sums[j] + moments[j] * tap,)
    return added


# Two fields go through the blur only in some passes. One is u·d, for the terms.
#
# The other is the mask as 1 and 0, when renormalising. That gives the *share* of each window that
# is present. Scoring divides the moments and the coefficients by it. A missing pixel has u = d = 0,
# and gets no gradient.


@triton.jit
def blur_extra_row(
    planes: Pair,
    frame: Frame,
    strip: Strip,
    position: tl.tensor,
    open_sums: Several,
    IS_MASK: tl.constexpr,
    V: tl.constexpr,
) -> Blurred:
    """Add a row of that field into the open windows' sums. Its pixels are in the cache by now."""
    REACH: tl.constexpr = len(V.taps.across) - 1
    COLUMNS: tl.constexpr = len(strip.columns)
    thread = tl.arange(0, V.tasks * V.lanes)
    row = row_source(position, strip.extent, V)
    field = repeated(tl.zeros(thread.shape, V.real), len(strip.sources))
    for k in range(len(V.taps.deep)):
        pixels = fetch_row(
            planes, slice_source(strip.task.z + k, strip.extent, V), row, strip.sources
        )
        of_slice = ()
        for j in tl.static_range(len(pixels)):
            if IS_MASK:
                of_slice += (is_present(pixels[j]),)
            else:
                pixel = centred(pixels[j], frame)
                of_slice += (pixel.u * pixel.d,)
        field = add_slice(field, of_slice, k, V)
    rightwards = routes(thread, (REACH + COLUMNS - 1) // COLUMNS, 1, V.lanes, 0)
    wide = widen_right(field[:COLUMNS], field[COLUMNS:], rightwards, REACH)
    return blur(wide, open_sums, V.taps.down, V.taps.across)


@triton.jit
def is_present(pixel: Pair) -> tl.tensor:
    """As 1 or 0."""
    return (pixel.masks[0] != 0).to(tl.float32)


# The centres of one task's pixels, by the rule of `kernels/ssim/centring.py`.

_HARMLESS_DIFFERENCE = tl.constexpr(centring.HARMLESS_DIFFERENCE)
_LONGEST_LIFT = tl.constexpr(centring.LONGEST_LIFT)
_LARGEST = tl.constexpr(3.4e38)  # about that of float32


class Bounds(NamedTuple):
    """Of the values seen so far. Before the first, `low` is above `high`."""

    low: tl.tensor
    high: tl.tensor


@triton.jit
def _widened(bounds: Bounds, values: tl.tensor, usable: tl.tensor) -> Bounds:
    """A lane's bounds with one more value. NaN is passed over."""
    low = tl.where(usable & (values < bounds.low), values, bounds.low)
    high = tl.where(usable & (values > bounds.high), values, bounds.high)
    return Bounds(low, high)


@triton.jit
def _shared(bounds: Bounds, V: tl.constexpr) -> Bounds:
    """The bounds of all of a task's lanes, in each of them."""
    low = least_of_lanes(bounds.low, V)
    high = -least_of_lanes(-bounds.high, V)
    return Bounds(low, high)


@triton.jit
def _is_within(bounds: Bounds, distance: tl.tensor) -> tl.tensor:
    """Whether the bounds come that near to zero."""
    return (bounds.low <= distance) & (bounds.high >= -distance)


@triton.jit
def _nearest_zero(bounds: Bounds) -> tl.tensor:
    """If nothing was seen, the two terms cancel."""
    return tl.maximum(bounds.low, 0.0) + tl.minimum(bounds.high, 0.0)


@triton.jit
def _middle(bounds: Bounds, origin: tl.tensor) -> tl.tensor:
    """The way from `origin` to the middle of the span that holds it and the bounds."""
    return 0.5 * (tl.minimum(bounds.low - origin, 0.0) + tl.maximum(bounds.high - origin, 0.0))


@triton.jit
def find_frame(
    planes: Pair,
    strip: Strip,
    rows: tl.tensor,
    gain: tl.tensor,
    harmless_span: tl.tensor,
    V: tl.constexpr,
) -> Frame:
    """Read a diagonal of the task. Unless it comes near zero, read rows until some do or all are.

    `harmless_span` is a share of the range.
    """
    SLICES: tl.constexpr = len(V.taps.deep)
    lane = tl.arange(0, V.tasks * V.lanes) % V.lanes
    span = harmless_span / gain
    largest = tl.full([V.tasks * V.lanes], _LARGEST, tl.float32)
    xs = Bounds(largest, -largest)
    ys = xs
    differences = xs
    is_far = lane >= 0
    line = rows * 0 - 1  # -1 is the diagonal
    while (tl.max(is_far.to(tl.int32), 0) > 0) & (line < rows * SLICES):
        down = tl.where(line < 0, lane * rows // V.lanes, line % rows)
        deep = tl.where(line < 0, SLICES // 2, line // rows)
        z = slice_source(strip.task.z + deep, strip.extent, V)
        row = row_source(strip.task.first + down, strip.extent, V)
        pixels = fetch_row(planes, z, row, strip.sources)
        for j in tl.static_range(len(pixels)):
            x, y = pixels[j].x.to(tl.float32), pixels[j].y.to(tl.float32)
            usable = is_far & z.exists & row.exists & strip.sources[j].exists
            if len(planes.masks) > 0:
                usable &= pixels[j].masks[0] != 0
            xs = _widened(xs, x, usable)
            ys = _widened(ys, y, usable)
            differences = _widened(differences, x - y, usable)
        xs = _shared(xs, V)
        ys = _shared(ys, V)
        differences = _shared(differences, V)
        is_near = _is_within(xs, span) & _is_within(ys, span)
        is_far = ~(is_near & _is_within(differences, span * _HARMLESS_DIFFERENCE))
        line += 1
    tl.debug_barrier()  # or the compiler would fear that lanes have parted, at every later shuffle

    # A task that is still far from zero has the bounds of all its pixels.
    nearest_x = tl.where(is_far, _nearest_zero(xs), 0.0)
    nearest_y = tl.where(is_far, _nearest_zero(ys), 0.0)
    nearest_difference = tl.where(is_far, _nearest_zero(differences), 0.0)
    middle_x = _middle(xs, nearest_x)
    middle_y = _middle(ys, nearest_y)
    lift = _nearest_zero(Bounds(tl.minimum(middle_x, middle_y), tl.maximum(middle_x, middle_y)))
    is_short = tl.abs(lift) <= span * _LONGEST_LIFT
    if V.needs.output == "map":
        is_short &= tl.abs(lift) <= tl.minimum(tl.abs(nearest_x), tl.abs(nearest_y))
    lift = tl.where(is_short, lift, 0.0)
    return frame_of(nearest_x + lift, nearest_y + lift, nearest_difference, gain, V)


@triton.jit
def frame_of(
    x: tl.tensor, y: tl.tensor, difference: tl.tensor, gain: tl.tensor, V: tl.constexpr
) -> Frame:
    """Its type is that of all the arithmetic that follows."""
    return Frame(x.to(V.real), y.to(V.real), difference.to(V.real), gain.to(V.real))
