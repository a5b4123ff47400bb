"""How a row of the map, of the gradient or of a volume's fields is written."""

from typing import NamedTuple

import triton
import triton.language as tl

from mssim_torch.kernels.gpu.ssim.reading import Frame, Pair, centred, fetch, is_present
from mssim_torch.kernels.gpu.ssim.strips import Column, Cut, Numbers, Row, Strip, Task, row_source
from mssim_torch.runtime.gpu.pixels import Extent, Several


class Target(NamedTuple):
    """The task's slice of the output, which is contiguous."""

    start: tl.tensor
    size: Extent
    others: Several  # the start of the gradient for y, or those of the other terms' maps


class _Fields(NamedTuple):
    """The coefficients after the blur back."""

    along_u: tl.tensor
    along_d: tl.tensor
    base: tl.tensor
    base_y: tl.tensor


@triton.jit
def target_of(
    out: tl.tensor, out_y: tl.tensor, size: Extent, task: Task, cut: Cut, V: tl.constexpr
) -> Target:
    FIELDS: tl.constexpr = 3 if V.needs.output == "fields" else 1
    pixels = tl.cast(size.height, tl.int64) * size.width
    first = task.layer * pixels * FIELDS
    others = ()
    if V.needs.wants_y:
        others += (out_y + first,)
    if V.needs.output == "map":
        layers = cut.tasks // (cut.chunks * cut.strips)
        for k in tl.static_range(1, V.needs.maps):
            others += (out + first + k * pixels * layers,)
    return Target(out + first, size, others)


@triton.jit
def write_map(target: Target, losses: Several, strip: Strip, row: Row) -> None:
    """`losses` has for each column one for each map."""
    starts = (target.start,) + target.others
    first = tl.cast(row.position, tl.int64) * target.size.width
    for j in tl.static_range(len(strip.columns)):
        column = strip.columns[j]
        is_owned = row.has_windows & row.is_owned & column.has_window & column.is_owned
        for k in tl.static_range(len(starts)):
            tl.store(starts[k] + first + column.position, 1 - losses[j][k], mask=is_owned)


@triton.jit
def write_gradient(
    target: Target,
    blurred: Several,
    planes: Pair,
    frame: Frame,
    numbers: Numbers,
    strip: Strip,
    row: Row,
    V: tl.constexpr,
) -> None:
    """Combine the blurred coefficients with u and d, whose pixels are read again."""
    pixel_row = row_source(row.position, strip.extent, V).pixel
    for j in tl.static_range(len(strip.columns)):
        column = strip.columns[j]
        at, is_written = _place_in(target, row, column, V)
        stored = fetch(planes, strip.task.z, pixel_row, column.pixel, is_written)
        pixel = centred(stored, frame)
        fields = _split(blurred[j])
        gain = 4 * numbers.scale * frame.gain
        if V.needs.renormalizes:
            gain = gain * is_present(stored)
        gradient = (fields.base - pixel.u * fields.along_u - pixel.d * fields.along_d) * gain
        for_y = (fields.base_y - pixel.u * fields.along_u + pixel.d * fields.along_d) * gain
        if V.needs.has_l1:
            is_original = column.pixel == column.position - V.pads.across
            is_original &= pixel_row == row.position - V.pads.down
            step = tl.where(pixel.error > 0, 1, -1) * numbers.l1_scale
            step = tl.where(is_original & (pixel.error != 0), step, 0.0)
            gradient += step
            for_y -= step
        tl.store(target.start + at, gradient, mask=is_written)
        if V.needs.wants_y:
            tl.store(target.others[0] + at, for_y, mask=is_written)


@triton.jit
def write_fields(target: Target, blurred: Several, strip: Strip, row: Row, V: tl.constexpr) -> None:
    """A volume's three coefficients, blurred within their slice, each to a plane of its own."""
    pixels = tl.cast(target.size.height, tl.int64) * target.size.width
    for j in tl.static_range(len(strip.columns)):
        at, is_written = _place_in(target, row, strip.columns[j], V)
        at = target.start + at
        fields = _split(blurred[j])
        tl.store(at, fields.along_u, mask=is_written)
        tl.store(at + pixels, fields.along_d, mask=is_written)
        tl.store(at + 2 * pixels, fields.base, mask=is_written)


@triton.jit
def write_centres(centres: tl.tensor, frame: Frame, task: Task, V: tl.constexpr) -> None:
    """The fields are of no use without them."""
    thread = tl.arange(0, V.tasks * V.lanes)
    own = centres + 3 * task.number + thread * 0
    is_first_lane = thread % V.lanes == 0
    tl.store(own, frame.centre_x, mask=is_first_lane)
    tl.store(own + 1, frame.centre_y, mask=is_first_lane)
    tl.store(own + 2, frame.centre_difference, mask=is_first_lane)


@triton.jit
def write_sums(sums: tl.tensor, of_lanes: tl.tensor, cut: Cut, V: tl.constexpr) -> None:
    """One for each task, in float64."""
    task = tl.program_id(0) * V.tasks + tl.arange(0, V.tasks)
    totals = tl.sum(of_lanes.to(tl.float64).reshape(V.tasks, V.lanes), 1)
    tl.store(sums + task, totals, mask=task < cut.tasks)


@triton.jit
def _split(joined: tl.tensor) -> _Fields:
    slopes, bases = tl.split(joined)
    along_u, along_d = tl.split(slopes)
    base, base_y = tl.split(bases)
    return _Fields(along_u, along_d, base, base_y)


@triton.jit
def _place_in(target: Target, row: Row, column: Column, V: tl.constexpr) -> Several:
    """Where in the slice a position's gradient goes, and whether this lane writes it.

    Zeros have no gradient. That of other padding is folded back afterwards.
    """
    down = row.position - V.crops.down
    across = column.position - V.crops.across
    is_own_row = row.is_owned & (down >= 0) & (down < target.size.height)
    is_written = is_own_row & column.is_owned & (across >= 0) & (across < target.size.width)
    return tl.cast(down, tl.int64) * target.size.width + across, is_written
