"""SSIM's three terms apart, each with its exponent.

    luminance = (2·μx·μy + C1) / (μx² + μy² + C1)
    contrast = (2·σx·σy + C2) / (σx² + σy² + C2)
    structure = (σxy + C2/2) / (σx·σy + C2/2)

In the product of the last two, σx·σy cancels. Apart they need σ itself, and the root of a
variance's rounding is large: on a flat patch it would move the structure by half a percent or more.
So they are formed in float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.filters import differentiable_blur
from mssim_torch.kernels.ssim.centring import centres_of, least_variance
from mssim_torch.kernels.ssim.formula import inverse_share, present_pixels
from mssim_torch.kernels.ssim.spec import Operands, Plan
from mssim_torch.runtime.tensors import spread, widest_float, working_dtype
from mssim_torch.window import pad

# Nearer to 0 than these, a power goes on as a straight line, so that its slope stays finite. One
# below 1 is steepest there, and a single window could outweigh all others.
_SMALLEST_TERM = 1e-6
_SMALLEST_UNDER_A_ROOT = 1e-3


class Components(NamedTuple):
    """Three maps with a value for each window, whose product is SSIM."""

    luminance: Tensor
    contrast: Tensor
    structure: Tensor


def exponents_of(plan: Plan) -> tuple[float, float, float]:
    alpha, beta, gamma = plan.exponents or (1.0, 1.0, 1.0)
    return alpha if plan.luminance else 0.0, beta, gamma


def power(term: Tensor, exponent: float) -> Tensor:
    """With the term's sign. The exponent 0 leaves a term out, and so gives 1 for either sign."""
    if exponent == 0:
        return term * 0 + 1  # NaN stays
    if exponent == 1:
        return term
    smallest = _SMALLEST_UNDER_A_ROOT if exponent < 1 else _SMALLEST_TERM
    return term * term.abs().clamp(min=smallest) ** (exponent - 1)


def components(operands: Operands, plan: Plan) -> Components:
    """Each raised to its exponent, in the working dtype. The weight is ignored."""
    moments = _moments(operands, plan)
    mean_x, mean_y = moments.mean_x, moments.mean_y
    deviations = _root(moments.var_x) * _root(moments.var_y)
    terms = (
        (2 * mean_x * mean_y + plan.c1) / (mean_x * mean_x + mean_y * mean_y + plan.c1),
        (2 * deviations + plan.c2) / (moments.var_x + moments.var_y + plan.c2),
        (moments.covariance + plan.c2 / 2) / (deviations + plan.c2 / 2),
    )
    dtype = working_dtype(operands.x, operands.y)
    powers = exponents_of(plan)
    return Components(*[power(terms[k].to(dtype), powers[k]) for k in range(3)])


def _root(variance: Tensor) -> Tensor:
    """σ has a kink where a window is flat. Its gradient is 0 there."""
    is_flat = variance == 0
    return variance.masked_fill(is_flat, 1).sqrt().masked_fill(is_flat, 0)


class _Moments(NamedTuple):
    """Of each window, for images divided by their range."""

    mean_x: Tensor
    mean_y: Tensor
    var_x: Tensor
    var_y: Tensor
    covariance: Tensor


def _moments(operands: Operands, plan: Plan) -> _Moments:
    x, y, _, mask, ranges = operands
    dtype = widest_float(x.device)
    x, y = x.to(dtype), y.to(dtype)
    if mask is not None:
        x, y = torch.where(mask, x, 0), torch.where(mask, y, 0)
    unit = plan.data_range if ranges is None else spread(ranges.to(dtype), x)
    quantities = torch.stack([x, y, x - y]).detach()
    centre_x, centre_y, _ = centres_of(quantities, mask, unit, plan).unbind()
    present = present_pixels(operands, plan, dtype)
    gain = 1 / unit if present is None else present / unit
    x = (pad(x, plan.window) - centre_x) * gain
    y = (pad(y, plan.window) - centre_y) * gain

    fields = [
        differentiable_blur(each, window=plan.window).value for each in (x, y, x * x, y * y, x * y)
    ]
    if present is not None:
        inverse = inverse_share(differentiable_blur(present, window=plan.window).value)
        fields = [each * inverse for each in fields]
    mean_x, mean_y, square_x, square_y, product = fields
    return _Moments(
        mean_x=mean_x + centre_x / unit,
        mean_y=mean_y + centre_y / unit,
        var_x=_variance(mean_x, square_x),
        var_y=_variance(mean_y, square_y),
        covariance=product - mean_x * mean_y,
    )


def _variance(mean: Tensor, square: Tensor) -> Tensor:
    """Exactly 0 where it is only rounding."""
    variance = square - mean * mean
    return variance.masked_fill(variance <= least_variance(mean.dtype) * square, 0)
