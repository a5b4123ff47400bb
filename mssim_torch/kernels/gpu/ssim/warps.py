"""The blur within one warp.

Each lane holds a few adjacent columns, and a row's values are a tuple with one tensor for each.
Quantities that are blurred together are joined along trailing axes, which stay within a lane.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from mssim_torch.runtime.gpu.pixels import Several


class Route(NamedTuple):
    """For a shuffle, in which every lane gets a value from the one that is some lanes away."""

    asked: tl.tensor  # that lane
    wraps: tl.tensor  # whether the lane that asks this one, from the left, is at the warp's end


class Blurred(NamedTuple):
    complete: Several  # for each column, the window that this row has completed
    open: Several  # for each column, the sums of the windows that still lack rows


@triton.jit
def repeated(value: tl.tensor, COUNT: tl.constexpr) -> Several:
    row = ()
    for _ in tl.static_range(COUNT):
        row += (value,)
    return row


@triton.jit
def zero_fields(V: tl.constexpr) -> tl.tensor:
    """Four joined quantities of 0."""
    zero = tl.zeros([V.tasks * V.lanes], V.real)
    return tl.join(tl.join(zero, zero), tl.join(zero, zero))


@triton.jit
def least_of_lanes(values: tl.tensor, V: tl.constexpr) -> tl.tensor:
    """The least value of each task's lanes, in every one of them."""
    least = tl.min(values.reshape(V.tasks, V.lanes), 1, keep_dims=True)
    return tl.broadcast_to(least, (V.tasks, V.lanes)).reshape(V.tasks * V.lanes)


@triton.jit
def routes(
    thread: tl.tensor,
    COUNT: tl.constexpr,
    WAY: tl.constexpr,
    LANES: tl.constexpr,
    JOINS: tl.constexpr,
) -> Several:
    """To 1 to COUNT lanes on the right (WAY 1) or left (-1), for values with JOINS more axes."""
    lane = thread % LANES
    found = ()
    for k in tl.static_range(1, COUNT + 1):
        asked = thread - lane + (lane + (LANES + WAY * k)) % LANES
        wraps = lane < k
        for _ in tl.static_range(JOINS):
            asked = tl.join(asked, asked)
            wraps = tl.join(wraps, wraps)
        found += (Route(asked, wraps),)
    return found


@triton.jit
def widen_right(row: Several, beyond: Several, rightwards: Several, REACH: tl.constexpr) -> Several:
    """A lane's columns and the next REACH. The last lanes get the first ones' `beyond`."""
    wide = row
    for k in tl.static_range(REACH):
        route = rightwards[k // len(row)]
        offered = tl.where(route.wraps, beyond[k % len(row)], row[k % len(row)])
        wide += (tl.gather(offered, route.asked, 0),)
    return wide


@triton.jit
def widen_left(row: Several, leftwards: Several, REACH: tl.constexpr) -> Several:
    """The REACH columns before a lane's, and its own. The lanes of the halo get nonsense."""
    wide = row
    for k in tl.static_range(REACH):
        offered = row[len(row) - 1 - k % len(row)]
        wide = (tl.gather(offered, leftwards[k // len(row)].asked, 0),) + wide
    return wide


@triton.jit
def blur(wide: Several, open_sums: Several, DOWN: tl.constexpr, ACROSS: tl.constexpr) -> Blurred:
    """Blur a widened row across, and add it into each column's open sums, oldest first."""
    OPEN: tl.constexpr = len(DOWN) - 1
    complete = ()
    still_open = ()
    for j in tl.static_range(len(wide) - len(ACROSS) + 1):
        value = wide[j] * ACROSS[0]
        for k in tl.static_range(1, len(ACROSS)):
            value += wide[j + k] * ACROSS[k]
        column = ()
        for k in tl.static_range(OPEN):
            column += (open_sums[j * OPEN + k] + value * DOWN[k],)
        column += (value * DOWN[0],)  # the window that starts in this row
        complete += (column[0],)
        still_open += column[1:]
    return Blurred(complete, still_open)
