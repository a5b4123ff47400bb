"""The blur within one warp.

Each lane holds a few adjacent columns, and a *row* is a tuple with one tensor for each of them.
Quantities that are blurred together are joined along trailing axes, which stay within a lane.
"""

import triton
import triton.language as tl


@triton.jit
def repeated(value: tl.tensor, COUNT: tl.constexpr) -> tl.tuple:
    row = ()
    for _ in tl.static_range(COUNT):
        row += (value,)
    return row


@triton.jit
def least_of_lanes(values: tl.tensor, TASKS: tl.constexpr, LANES: tl.constexpr) -> tl.tensor:
    """The least value of each task's lanes, in every one of them."""
    least = tl.min(values.reshape(TASKS, LANES), 1, keep_dims=True)
    return tl.broadcast_to(least, (TASKS, LANES)).reshape(TASKS * LANES)


@triton.jit
def routes(
    thread: tl.tensor,
    COUNT: tl.constexpr,
    WAY: tl.constexpr,
    LANES: tl.constexpr,
    JOINS: tl.constexpr,
) -> tl.tuple:
    """For 1 to COUNT lanes to the right (WAY 1) or left (-1): whom a lane asks for values.

    Each entry also says whether the lane that asks this one from the left has wrapped around.
    """
    table, lane = (), thread % LANES
    for k in tl.static_range(1, COUNT + 1):
        asked, wraps = thread - lane + (lane + (LANES + WAY * k)) % LANES, lane < k
        for _ in tl.static_range(JOINS):
            asked, wraps = tl.join(asked, asked), tl.join(wraps, wraps)
        table += ((asked, wraps),)
    return table


@triton.jit
def widen_right(row: tl.tuple, beyond: tl.tuple, table: tl.tuple, REACH: tl.constexpr) -> tl.tuple:
    """A lane's columns and the next REACH, by warp shuffles. The last lanes take from `beyond`."""
    wide = row
    for k in tl.static_range(REACH):
        offered = tl.where(table[k // len(row)][1], beyond[k % len(row)], row[k % len(row)])
        wide += (tl.gather(offered, table[k // len(row)][0], 0),)
    return wide


@triton.jit
def widen_left(row: tl.tuple, table: tl.tuple, REACH: tl.constexpr) -> tl.tuple:
    """The REACH columns before a lane's, and its own. The first lanes get nonsense."""
    wide = row
    for k in tl.static_range(REACH):
        wide = (tl.gather(row[len(row) - 1 - k % len(row)], table[k // len(row)][0], 0),) + wide
    return wide


@triton.jit
def blur(wide: tl.tuple, sums: tl.tuple, DOWN: tl.constexpr, ACROSS: tl.constexpr) -> tl.tuple:
    """Blur a widened row across and add it into each column's running sums.

    Returns the row of windows that it completes, and the sums of those still open.
    """
    done, running = (), ()
    for j in tl.static_range(len(wide) - len(ACROSS) + 1):
        value = wide[j] * ACROSS[0]
        for k in tl.static_range(1, len(ACROSS)):
            value += wide[j + k] * ACROSS[k]
        column = ()
        for k in tl.static_range(len(DOWN) - 1):
            column += (sums[j * (len(DOWN) - 1) + k] + value * DOWN[k],)
        column += (value * DOWN[0],)
        done += (column[0],)
        running += column[1:]
    return done, running
