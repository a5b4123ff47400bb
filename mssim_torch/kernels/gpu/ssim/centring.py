"""The centres of one task's pixels, by the rule of `kernels/ssim/centring.py`."""

from typing import NamedTuple

import triton
import triton.language as tl

from mssim_torch.kernels.gpu.ssim.reading import Frame, Pair, fetch_row
from mssim_torch.kernels.gpu.ssim.strips import Strip, row_source, slice_source
from mssim_torch.kernels.gpu.ssim.warps import least_of_lanes
from mssim_torch.kernels.ssim import centring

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
    if V.output == "map":
        is_short &= tl.abs(lift) <= tl.minimum(tl.abs(nearest_x), tl.abs(nearest_y))
    lift = tl.where(is_short, lift, 0.0)
    return Frame(nearest_x + lift, nearest_y + lift, nearest_difference, gain)
