"""What the sweep does with a row.

`places` holds for each of a lane's columns its position, whether a window starts there, and whether
this task owns it. `out` is a plane of the output.
"""

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.ssim.centring import OWN_SQUARE, least_variance
from mssim_torch.kernels.ssim.gpu.reading import (
    Frame,
    centred,
    centred_row,
    fetch,
    fetch_row,
    source,
)
from mssim_torch.kernels.ssim.gpu.warps import repeated
from mssim_torch.runtime.gpu.pixels import read

_SHARE_OF_D = tl.constexpr(least_variance(torch.float32))
_SHARE_OF_U = tl.constexpr(least_variance(torch.float32) * OWN_SQUARE)


@triton.jit
def with_squares(pairs: tl.tuple) -> tl.tuple:
    moments = ()
    for j in tl.static_range(len(pairs)):
        moments += (tl.join(pairs[j], pairs[j] * pairs[j]),)
    return moments


@triton.jit
def _add_slice(sums: tl.tuple, moments: tl.tuple, k: tl.tensor, DEEP: tl.constexpr) -> tl.tuple:
    tap, added = tl.cast(DEEP[0], tl.float32), ()
    for i in tl.static_range(1, len(DEEP)):
        tap = tl.where(k == i, DEEP[i], tap)
    for j in tl.static_range(len(sums)):
        added += (sums[j] + moments[j] * tap,)
    return added


@triton.jit
def moments_across_slices(
    planes: tl.tuple,
    frame: Frame,
    first_slice: tl.tensor,
    depth: tl.tensor,
    row: tl.tuple,
    columns: tl.tuple,
    nothing: tl.tensor,
    DEEP: tl.constexpr,
    PAD: tl.constexpr,
    PADDING: tl.constexpr,
) -> tl.tuple:
    """A row of u, d and their squares, blurred through a volume's slices as it is read."""
    blurred = repeated(nothing, len(columns))
    for k in range(len(DEEP)):
        pixels = fetch_row(planes, source(first_slice + k, depth, PAD, PADDING), row, columns)
        blurred = _add_slice(blurred, with_squares(centred_row(pixels, frame)[0]), k, DEEP)
    return blurred


@triton.jit
def absolute_error(
    errors: tl.tuple, places: tl.tuple, columns: tl.tuple, own_row: tl.tensor, PAD: tl.constexpr
) -> tl.tensor:
    """Σ |x - y| over a lane's own pixels in a row, without the padding's copies."""
    total = tl.zeros_like(errors[0])
    for j in tl.static_range(len(places)):
        real = own_row & places[j][2] & (columns[j][0] == places[j][0] - PAD)
        total += tl.where(real, tl.abs(errors[j]), 0.0)
    return total


@triton.jit
def closed_form(
    moments: tl.tensor, weight: tl.tensor, frame: Frame, constants: tl.tuple
) -> tl.tuple:
    """1 - SSIM and the gradient's three coefficients, as in `eager.py`."""
    means, squares = tl.split(moments)
    mean_u, mean_d = tl.split(means)
    square_u, square_d = tl.split(squares)
    c1, c2, luminance = constants.c1, constants.c2, constants.luminance
    least_d = square_d * _SHARE_OF_D
    least_u = least_d + square_u * _SHARE_OF_U
    var_u = square_u - mean_u * mean_u
    var_u = tl.where(var_u < least_u, least_u, var_u)
    var_d = square_d - mean_d * mean_d
    var_d = tl.where(var_d < least_d, 0.0, var_d)
    full_u = mean_u + (frame.centre_x + frame.centre_y) * frame.gain
    full_d = (mean_d + frame.centre_difference * frame.gain) * luminance
    twice_x, twice_y = full_u + full_d, full_u - full_d
    over_lum_divisor = 1 / (full_u * full_u + 2 * c1 + full_d * full_d)
    over_cs_divisor = 1 / (var_u + var_d + 2 * c2)
    cs_loss = var_d * over_cs_divisor
    by_lum = (1 - 2 * cs_loss) * full_d * over_lum_divisor
    loss = cs_loss + by_lum * full_d

    by_cs = (twice_x * twice_y + 2 * c1) * over_lum_divisor * over_cs_divisor * weight
    slope_u = by_cs * cs_loss
    slope_d = slope_u - by_cs
    pull = (full_u * twice_y + 2 * c1) * over_lum_divisor
    base = slope_u * mean_u + slope_d * mean_d + by_lum * weight * pull
    # The fourth place is never read, so the compiler drops all work on it.
    return 2 * loss, tl.join(tl.join(slope_u, slope_d), tl.join(base, base))


@triton.jit
def score_row(
    moments: tl.tuple,
    weights: tl.tuple,
    frame: Frame,
    constants: tl.tuple,
    z: tl.tensor,
    row: tl.tuple,
    places: tl.tuple,
) -> tl.tuple:
    """For a row of windows: each one's 1 - SSIM and coefficients, and a lane's two sums.

    `row` is its position, whether it has windows, and whether this task owns it. `weights` holds
    their plane, or is empty.
    """
    losses, fields = (), ()
    total = tl.zeros(places[0][0].shape, tl.float32)
    mass = total
    for j in tl.static_range(len(places)):
        exists = row[1] & places[j][1]
        weight = exists.to(tl.float32)
        if len(weights) > 0:
            weight = read(weights, z, row[0], places[j][0], exists)
        loss, coefficients = closed_form(moments[j], weight, frame, constants)
        mine = exists & row[2] & places[j][2]
        total += tl.where(mine, weight * loss, 0.0)
        mass += tl.where(mine, weight, 0.0)
        losses, fields = losses + (loss,), fields + (coefficients,)
    return losses, fields, total, mass


@triton.jit
def write_map(
    out: tl.tensor, width: tl.tensor, losses: tl.tuple, row: tl.tuple, places: tl.tuple
) -> None:
    start = out + tl.cast(row[0], tl.int64) * width
    for j in tl.static_range(len(places)):
        tl.store(
            start + places[j][0], 1 - losses[j], mask=row[1] & row[2] & places[j][1] & places[j][2]
        )


@triton.jit
def _target(
    out: tl.tensor,
    size: tl.tuple,
    row: tl.tuple,
    place: tl.tuple,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
) -> tl.tuple:
    """Where a position's gradient goes, and whether this lane writes it.

    Zeros have no gradient. That of other padding is folded back afterwards.
    """
    CROP: tl.constexpr = 1 if PADDING == "zeros" else 0
    down, across = row[0] - CROP * PADS[1], place[0] - CROP * PADS[2]
    mine = (
        row[2]
        & (down >= 0)
        & (down < size.height)
        & place[2]
        & (across >= 0)
        & (across < size.width)
    )
    return out + tl.cast(down, tl.int64) * size.width + across, mine


@triton.jit
def write_fields(
    out: tl.tensor,
    size: tl.tuple,
    fields: tl.tuple,
    row: tl.tuple,
    places: tl.tuple,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
) -> None:
    """A volume's three coefficients, blurred within their slice, each to a plane of its own."""
    pixels = tl.cast(size.height, tl.int64) * size.width
    for j in tl.static_range(len(places)):
        at, mine = _target(out, size, row, places[j], PADS, PADDING)
        slopes, bases = tl.split(fields[j])
        along_u, along_d = tl.split(slopes)
        tl.store(at, along_u, mask=mine)
        tl.store(at + pixels, along_d, mask=mine)
        tl.store(at + 2 * pixels, tl.split(bases)[0], mask=mine)


@triton.jit
def write_gradient(
    out: tl.tensor,
    size: tl.tuple,
    fields: tl.tuple,
    planes: tl.tuple,
    frame: Frame,
    constants: tl.tuple,
    z: tl.tensor,
    row: tl.tuple,
    pixel_row: tl.tensor,
    places: tl.tuple,
    columns: tl.tuple,
    PADS: tl.constexpr,
    PADDING: tl.constexpr,
    L1: tl.constexpr,
) -> None:
    """Combine the blurred coefficients with u and d, whose pixels are read again."""
    for j in tl.static_range(len(places)):
        at, mine = _target(out, size, row, places[j], PADS, PADDING)
        u, d, error = centred(fetch(planes, z, pixel_row, columns[j][0], mine), frame)
        slopes, bases = tl.split(fields[j])
        along_u, along_d = tl.split(slopes)
        gradient = tl.split(bases)[0] - u * along_u - d * along_d
        gradient *= 4 * constants.scale * frame.gain
        if L1:
            real = (columns[j][0] == places[j][0] - PADS[2]) & (pixel_row == row[0] - PADS[1])
            step = tl.where(error > 0, 1, -1) * constants.l1_scale
            gradient += tl.where(real & (error != 0), step, 0.0)
        tl.store(at, gradient, mask=mine)
