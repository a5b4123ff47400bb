"""Weberized errors in plain torch: any device, and itself differentiable."""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.reduction import as_parts
from mssim_torch.kernels.weber.spec import NEAR_LOG, RELATIVE, Operands, Plan, Result
from mssim_torch.runtime.shards import constant_like
from mssim_torch.runtime.tensors import spread, working_dtype


def transform(values: Tensor, a: float, floor: float | Tensor) -> Tensor:
    """T, up to a constant."""
    if a == 0:
        return values
    lifted = torch.where(values < floor, floor, values)
    if abs(1 - a) >= NEAR_LOG:
        curve = lifted ** (1 - a)
    else:
        curve = lifted.log() if a == 1 else (lifted.log() * (1 - a)).expm1()
    # With values - lifted, autograd would add and subtract the tangent's steep slope everywhere.
    below = torch.where(values < floor, values - floor, 0)
    return curve + below * ((1 if a == 1 else 1 - a) * floor**-a)


def slope(values: Tensor, a: float, floor: float | Tensor) -> Tensor:
    return (1 if a == 1 else 1 - a) * values.clamp_min(floor) ** -a


class _Errors(NamedTuple):
    """The slopes are empty unless they were asked for."""

    values: Tensor
    slope_x: Tensor
    slope_y: Tensor  # negated


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """The operation's form in plain torch."""
    dtype = working_dtype(operands.x, operands.y)
    want_slopes = want_x or want_y
    errors, slope_x, slope_y = _errors_of_channels(operands, plan, dtype, want_slopes)
    weight = pixel_weights(operands.weight, operands.mask, dtype)
    factors: Tensor | float = plan.scale * plan.factors[0]
    if len(plan.factors) > 1:
        factors = plan.scale * constant_like(plan.factors, errors)

    axes = list(range(2, errors.dim()))
    powers = _powers(errors, plan.p)
    sums = (powers if weight is None else powers * weight).sum(axes)
    mass = None if weight is None else weight.expand(errors.shape).sum(axes)
    term = as_parts(sums * factors, mass)
    if not want_slopes:
        return Result(term, None, None)

    gain = (
        spread(plan.p * factors[None], errors) if isinstance(factors, Tensor) else plan.p * factors
    )
    steps = _steps(errors, plan.p) * gain
    steps = steps if weight is None else steps * weight
    return Result(term, steps * slope_x if want_x else None, -steps * slope_y if want_y else None)


def _powers(errors: Tensor, p: float) -> Tensor:
    if p == 2:
        return errors * errors
    return errors.abs() if p == 1 else errors.abs() ** p


def _steps(errors: Tensor, p: float) -> Tensor:
    """|error|^p / error."""
    if p == 2:
        return errors
    return errors.sign() if p == 1 else errors.sign() * errors.abs() ** (p - 1)


def pixel_weights(weight: Tensor | None, mask: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    """The weight and the mask as one, if there is either."""
    if weight is None:
        return None if mask is None else mask.to(dtype)
    return weight.to(dtype) if mask is None else torch.where(mask, weight.to(dtype), 0)


def _errors_of_channels(
    operands: Operands, plan: Plan, dtype: torch.dtype, want_slopes: bool
) -> _Errors:
    """Each by its own exponent, and 0 at masked pixels."""
    x, y = operands.x.to(dtype), operands.y.to(dtype)
    floors = operands.floors
    floor = plan.floor if floors is None else spread((plan.floor * floors).to(dtype), x)
    if operands.mask is not None:
        x = torch.where(operands.mask, x, floor)
        y = torch.where(operands.mask, y, floor)
    if len(plan.exponents) == 1:
        return _errors(x, y, plan.exponents[0], floor, want_slopes)
    channels = [
        _errors(xs, ys, a, floor, want_slopes)
        for xs, ys, a in zip(x.split(1, 1), y.split(1, 1), plan.exponents, strict=True)
    ]
    return _Errors(
        torch.cat([each.values for each in channels], 1),
        torch.cat([each.slope_x for each in channels], 1),
        torch.cat([each.slope_y for each in channels], 1),
    )


def _errors(x: Tensor, y: Tensor, a: float, floor: float | Tensor, want_slopes: bool) -> _Errors:
    unwanted = x[:0]
    if a == RELATIVE:
        lifted = y.clamp_min(floor)
        errors = (x - y) / lifted
        if not want_slopes:
            return _Errors(errors, unwanted, unwanted)
        return _Errors(errors, 1 / lifted, torch.where(y < floor, 1, 1 + errors) / lifted)
    errors = transform(x, a, floor) - transform(y, a, floor)
    if not want_slopes:
        return _Errors(errors, unwanted, unwanted)
    return _Errors(errors, slope(x, a, floor), slope(y, a, floor))
