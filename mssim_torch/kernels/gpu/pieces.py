"""Device functions that the kernels share.

A warp works alone. Each lane holds a few adjacent columns, and a *row* is a tuple with one tensor
for each of them. Quantities that are blurred together are joined along trailing axes, which stay
within a lane. A *view* is a tuple of a plane's pointer and its slice, row and column strides.
Positions are those of the padded input.
"""

import triton
import triton.language as tl


@triton.jit
def source(
    position: tl.tensor, length: tl.tensor, PAD: tl.constexpr, PADDING: tl.constexpr
) -> tl.tuple:
    """The pixel that a position shows, and whether it shows one."""
    pixel = position - PAD
    if PADDING == "reflect":
        pixel = tl.abs(pixel)
        pixel = tl.where(pixel < length, pixel, 2 * (length - 1) - pixel)
    elif PADDING == "replicate":
        pixel = tl.minimum(tl.maximum(pixel, 0), length - 1)
    return pixel, (pixel >= 0) & (pixel < length)


@triton.jit
def centred(
    views: tl.tuple,
    frame: tl.tuple,
    z: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inside: tl.tensor,
) -> tl.tuple:
    """u, d and x - y. `views` are x, y and perhaps the mask; `frame` is (level, gap, gain)."""
    pixels = ()
    for i in tl.static_range(len(views)):
        at = views[i][0] + z * views[i][1] + row * views[i][2] + column * views[i][3]
        pixels += (tl.load(at, mask=inside, other=i // 2).to(tl.float32),)  # padding is unmasked
    error = pixels[0] - pixels[1]
    u, d = (
        ((pixels[0] - frame[0]) + (pixels[1] - frame[0])) * frame[2],
        (error - frame[1]) * frame[2],
    )
    if len(views) == 3:
        u, d = tl.where(pixels[2] != 0, u, 0.0), tl.where(pixels[2] != 0, d, 0.0)
    return u, d, error


@triton.jit
def read(
    view: tl.tuple, z: tl.tensor, row: tl.tensor, column: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    at = view[0] + z * view[1] + row * view[2] + column * view[3]
    return tl.load(at, mask=inside, other=0).to(tl.float32)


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


@triton.jit
def closed_form(
    moments: tl.tensor, weight: tl.tensor, frame: tl.tuple, constants: tl.tuple
) -> tl.tuple:
    """1 - SSIM and the gradient's three coefficients, as in `eager.py`."""
    means, squares = tl.split(moments)
    mean_u, mean_d = tl.split(means)
    var_u, var_d = tl.split(squares)
    c1, c2, luminance = constants
    var_u, var_d = var_u - mean_u * mean_u, var_d - mean_d * mean_d
    var_u, var_d = tl.where(var_u < 0, 0.0, var_u), tl.where(var_d < 0, 0.0, var_d)
    full_u, full_d = mean_u + 2 * frame[0] * frame[2], (mean_d + frame[1] * frame[2]) * luminance
    over_b1 = 2 / (full_u * full_u + full_d * full_d + 2 * c1)
    over_b2 = 2 / (var_u + var_d + 2 * c2)
    lum_loss, cs_loss = full_d * full_d * over_b1, var_d * over_b2
    by_cs, by_lum = (1 - lum_loss) * over_b2 * weight, (1 - cs_loss) * over_b1 * weight
    slope_u, slope_d = by_cs * cs_loss, by_cs * (cs_loss - 2)
    base = by_lum * (full_u * lum_loss + full_d * (lum_loss - 2))
    base -= slope_u * mean_u + slope_d * mean_d
    # The fourth place is never read, so the compiler drops all work on it.
    return cs_loss + lum_loss * (1 - cs_loss), tl.join(
        tl.join(slope_u, slope_d), tl.join(base, base)
    )
