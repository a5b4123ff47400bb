"""`ssim/scoring.py`, whose names it shares, for a row of windows."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from mssim_torch.kernels.gpu.ssim.reading import Frame
from mssim_torch.kernels.gpu.ssim.strips import Numbers, Row, Strip
from mssim_torch.kernels.ssim import spec
from mssim_torch.kernels.ssim.centring import OWN_SQUARE, least_variance
from mssim_torch.runtime.gpu.pixels import Several, read

_LEAST_SHARE = tl.constexpr(spec.LEAST_SHARE)
_SMALLEST_TERM = tl.constexpr(spec.SMALLEST_TERM)
_SMALLEST_UNDER_A_ROOT = tl.constexpr(spec.SMALLEST_UNDER_A_ROOT)
_SHARE_OF_D = tl.constexpr(least_variance(torch.float32))
_SHARE_OF_U = tl.constexpr(least_variance(torch.float32) * OWN_SQUARE)
_LEAST_IN_FLOAT64 = tl.constexpr(least_variance(torch.float64))


class Scored(NamedTuple):
    losses: Several  # for each of a lane's columns, and in it for each map: 1 - SSIM
    coefficients: Several  # for each column the gradients' four, joined
    total: tl.tensor  # Σ w·(1 - SSIM) over the windows that the lane owns
    mass: tl.tensor  # Σ w


class _Moments(NamedTuple):
    mean_u: tl.tensor
    mean_d: tl.tensor
    square_u: tl.tensor
    square_d: tl.tensor
    full_u: tl.tensor
    full_d: tl.tensor
    over_lum_divisor: tl.tensor


class _Slopes(NamedTuple):
    u: tl.tensor
    d: tl.tensor
    by_lum: tl.tensor


@triton.jit
def score_row(
    moments: Several,
    shares: Several,
    products: Several,
    weights: Several,
    frame: Frame,
    numbers: Numbers,
    strip: Strip,
    row: Row,
    V: tl.constexpr,
) -> Scored:
    """`weights` holds a `Plane` for each map. It, `shares` and `products` are empty if unneeded."""
    losses = ()
    coefficients = ()
    total = tl.zeros_like(frame.centre_x)
    mass = total
    for j in tl.static_range(len(strip.columns)):
        column = strip.columns[j]
        exists = row.has_windows & column.has_window
        inverse = 1.0
        if V.needs.renormalizes:
            inverse = 1 / tl.maximum(shares[j], _LEAST_SHARE)
        own_weights = ()
        factors = ()  # of the coefficients
        for k in tl.static_range(V.needs.maps):
            weight = exists.to(tl.float32)
            if len(weights) > 0:
                weight = read(weights[k], strip.task.z, row.position, column.position, exists)
            own_weights += (weight,)
            factors += (weight * inverse,)

        own = _unpacked(moments[j], inverse, frame, numbers)
        if V.needs.has_terms:
            own_losses, slopes = _score_of_terms(own, products[j] * inverse, factors, numbers)
        else:
            own_losses, slopes = _plain_score(own, factors[0], numbers)
        is_owned = exists & row.is_owned & column.is_owned
        for k in tl.static_range(V.needs.maps):
            total += tl.where(is_owned, own_weights[k] * own_losses[k], 0.0)
            mass += tl.where(is_owned, own_weights[k], 0.0)
        losses += (own_losses,)
        coefficients += (_coefficients(own, slopes, numbers),)
    return Scored(losses, coefficients, total, mass)


@triton.jit
def _unpacked(moments: tl.tensor, inverse: tl.tensor, frame: Frame, numbers: Numbers) -> _Moments:
    means, squares = tl.split(moments)
    mean_u, mean_d = tl.split(means)
    square_u, square_d = tl.split(squares)
    mean_u *= inverse
    mean_d *= inverse
    full_u = mean_u + (frame.centre_x + frame.centre_y) * frame.gain
    full_d = (mean_d + frame.centre_difference * frame.gain) * numbers.luminance
    over_divisor = 1 / (full_u * full_u + 2 * numbers.c1 + full_d * full_d)
    return _Moments(
        mean_u, mean_d, square_u * inverse, square_d * inverse, full_u, full_d, over_divisor
    )


@triton.jit
def _plain_score(own: _Moments, factor: tl.tensor, numbers: Numbers) -> Several:
    """The loss in a tuple, and its slopes."""
    # The variances, within the limits that `centring.least_variance` explains.
    least_u = own.square_u * _SHARE_OF_U
    least_d = tl.minimum(least_u, own.square_d * _SHARE_OF_D)
    var_u = own.square_u - own.mean_u * own.mean_u
    var_u = tl.where(var_u < least_u, least_u, var_u)
    var_d = own.square_d - own.mean_d * own.mean_d
    var_d = tl.where(var_d < least_d, 0.0, var_d)

    over_cs_divisor = 1 / (var_u + var_d + 2 * numbers.c2)
    cs_loss = var_d * over_cs_divisor
    by_lum = (1 - 2 * cs_loss) * own.full_d * own.over_lum_divisor
    loss = cs_loss + by_lum * own.full_d

    means = (own.full_u + own.full_d) * (own.full_u - own.full_d)
    by_cs = (means + 2 * numbers.c1) * own.over_lum_divisor * over_cs_divisor * factor
    slope_u = by_cs * cs_loss
    return (2 * loss,), _Slopes(slope_u, slope_u - by_cs, by_lum * factor)


@triton.jit
def _score_of_terms(
    own: _Moments, product: tl.tensor, factors: Several, numbers: Numbers
) -> Several:
    """A loss for each factor: of the terms' product, or of each of them. Then their slopes."""
    var_u = own.square_u - own.mean_u * own.mean_u
    var_d = own.square_d - own.mean_d * own.mean_d
    cov_ud = product - own.mean_u * own.mean_d
    total = (var_u + var_d) * 0.5
    var_x = (total + cov_ud) * 0.5
    var_y = (total - cov_ud) * 0.5
    varies = tl.minimum(var_x, var_y) > (own.square_u + own.square_d) * _LEAST_IN_FLOAT64
    divisor = tl.sqrt(tl.where(varies, var_x * var_y, 1.0))
    deviations = tl.where(varies, divisor, 0.0)
    over_contrast = 1 / (total + numbers.c2)
    over_structure = 1 / (deviations + 0.5 * numbers.c2)
    contrast = 1 - (total - 2 * deviations) * over_contrast
    structure = 1 - (deviations - (var_u - var_d) * 0.25) * over_structure
    by_lum = own.full_d * own.over_lum_divisor
    first, by_first = _power(1 - 2 * own.full_d * by_lum, numbers.alpha)
    second, by_second = _power(contrast, numbers.beta)
    third, by_third = _power(structure, numbers.gamma)
    if len(factors) == 1:
        losses = (1 - first * second * third,)
        shares = (
            factors[0] * second * third,
            factors[0] * first * third,
            factors[0] * first * second,
        )
    else:
        losses = 1 - first, 1 - second, 1 - third
        shares = factors

    by_contrast = shares[1] * by_second * over_contrast
    by_covariance = shares[2] * by_third * over_structure * 0.5
    by_product = tl.where(varies, (by_contrast - by_covariance * structure) / divisor, 0.0)
    by_var_x = by_product * var_y - by_contrast * contrast
    slope_u = (by_var_x + by_covariance) * 0.25
    slope_d = (by_var_x - by_covariance) * 0.25
    return losses, _Slopes(slope_u, slope_d, shares[0] * by_first * by_lum)


@triton.jit
def _power(term: tl.tensor, exponent: tl.tensor) -> Several:
    """The power and its slope. Nothing magnifies the rounding of their factor: float32 serves."""
    smallest = tl.where(exponent < 1, _SMALLEST_UNDER_A_ROOT, _SMALLEST_TERM)
    size = tl.abs(term).to(tl.float32)
    factor = tl.exp2((exponent - 1) * tl.log2(tl.maximum(size, smallest)))
    slope = tl.where(size < smallest, factor, exponent * factor)
    is_left_out = exponent == 0
    return tl.where(is_left_out, term * 0 + 1, term * factor), tl.where(is_left_out, 0.0, slope)


@triton.jit
def _coefficients(own: _Moments, slopes: _Slopes, numbers: Numbers) -> tl.tensor:
    """If y's gradient is not wanted, the compiler drops all the work on its base."""
    by_pull = slopes.by_lum * own.over_lum_divisor
    pull_x = own.full_u * (own.full_u - own.full_d) + 2 * numbers.c1
    pull_y = own.full_u * (own.full_u + own.full_d) + 2 * numbers.c1
    base_x = slopes.u * own.mean_u + slopes.d * own.mean_d + by_pull * pull_x
    base_y = slopes.u * own.mean_u - slopes.d * own.mean_d - by_pull * pull_y
    return tl.join(tl.join(slopes.u, slopes.d), tl.join(base_x, base_y))
