"""The closed form of `eager.py`, whose names it shares, for a row of windows."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.ssim.centring import OWN_SQUARE, least_variance
from mssim_torch.kernels.ssim.gpu.reading import Frame
from mssim_torch.kernels.ssim.gpu.strips import Row, Strip
from mssim_torch.kernels.ssim.gpu.tasks import Numbers
from mssim_torch.kernels.ssim.spec import LEAST_SHARE
from mssim_torch.runtime.gpu.pixels import Several, read

_LEAST_SHARE = tl.constexpr(LEAST_SHARE)
_SHARE_OF_D = tl.constexpr(least_variance(torch.float32))
_SHARE_OF_U = tl.constexpr(least_variance(torch.float32) * OWN_SQUARE)


class Scored(NamedTuple):
    losses: Several  # for each of a lane's columns: 1 - SSIM
    coefficients: Several  # and the gradient's three, joined
    total: tl.tensor  # Σ w·(1 - SSIM) over the windows that the lane owns
    mass: tl.tensor  # Σ w


@triton.jit
def score_row(
    moments: Several,
    shares: Several,
    weights: Several,
    frame: Frame,
    numbers: Numbers,
    strip: Strip,
    row: Row,
) -> Scored:
    """`weights` holds their `Plane`, or is empty. So are `shares`, unless the pass renormalises."""
    losses = ()
    coefficients = ()
    total = tl.zeros_like(frame.centre_x)
    mass = total
    for j in tl.static_range(len(strip.columns)):
        column = strip.columns[j]
        exists = row.has_windows & column.has_window
        weight = exists.to(tl.float32)
        if len(weights) > 0:
            weight = read(weights[0], strip.task.z, row.position, column.position, exists)
        own_moments = moments[j]
        factor = weight  # of the coefficients
        if len(shares) > 0:
            inverse = 1 / tl.maximum(shares[j], _LEAST_SHARE)
            own_moments *= tl.join(tl.join(inverse, inverse), tl.join(inverse, inverse))
            factor *= inverse
        loss, own_coefficients = _score_window(own_moments, factor, frame, numbers)
        is_owned = exists & row.is_owned & column.is_owned
        total += tl.where(is_owned, weight * loss, 0.0)
        mass += tl.where(is_owned, weight, 0.0)
        losses += (loss,)
        coefficients += (own_coefficients,)
    return Scored(losses, coefficients, total, mass)


@triton.jit
def _score_window(moments: tl.tensor, weight: tl.tensor, frame: Frame, numbers: Numbers) -> Several:
    """1 - SSIM, and the gradient's three coefficients."""
    means, squares = tl.split(moments)
    mean_u, mean_d = tl.split(means)
    square_u, square_d = tl.split(squares)
    c1, c2 = numbers.c1, numbers.c2

    # The variances, within the limits that `centring.least_variance` explains.
    least_u = square_u * _SHARE_OF_U
    least_d = tl.minimum(least_u, square_d * _SHARE_OF_D)
    var_u = square_u - mean_u * mean_u
    var_u = tl.where(var_u < least_u, least_u, var_u)
    var_d = square_d - mean_d * mean_d
    var_d = tl.where(var_d < least_d, 0.0, var_d)

    # The score, halved.
    full_u = mean_u + (frame.centre_x + frame.centre_y) * frame.gain
    full_d = (mean_d + frame.centre_difference * frame.gain) * numbers.luminance
    twice_x = full_u + full_d
    twice_y = full_u - full_d
    over_lum_divisor = 1 / (full_u * full_u + 2 * c1 + full_d * full_d)
    over_cs_divisor = 1 / (var_u + var_d + 2 * c2)
    cs_loss = var_d * over_cs_divisor
    by_lum = (1 - 2 * cs_loss) * full_d * over_lum_divisor
    loss = cs_loss + by_lum * full_d

    # The coefficients.
    by_cs = (twice_x * twice_y + 2 * c1) * over_lum_divisor * over_cs_divisor * weight
    slope_u = by_cs * cs_loss
    slope_d = slope_u - by_cs
    pull = (full_u * twice_y + 2 * c1) * over_lum_divisor
    base = slope_u * mean_u + slope_d * mean_d + by_lum * weight * pull
    # The fourth place is never read, so the compiler drops all work on it.
    return 2 * loss, tl.join(tl.join(slope_u, slope_d), tl.join(base, base))
