"""Weberized errors in plain torch: any device, and itself differentiable."""

import torch
from torch import Tensor

from mssim_torch.kernels.reduction import as_parts
from mssim_torch.kernels.weber.spec import NEAR_LOG, RELATIVE, Operands, Plan, Result
from mssim_torch.runtime.tensors import constant_like, spread, working_dtype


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


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    x, y, weight, mask, floors = operands
    dtype, axes = working_dtype(x, y), list(range(2, x.dim()))
    x, y = x.to(dtype), y.to(dtype)
    floor = plan.floor if floors is None else spread((plan.floor * floors).to(dtype), x)
    if mask is not None:  # equal there, so that they do not differ
        x, y = torch.where(mask, x, floor), torch.where(mask, y, floor)
    weight = pixel_weights(weight, mask, dtype)

    if len(plan.exponents) == 1:
        errors, slope_x, slope_y = _errors(x, y, plan.exponents[0], floor, want_x or want_y)
    else:
        channels = [
            _errors(xs, ys, a, floor, want_x or want_y)
            for xs, ys, a in zip(x.split(1, 1), y.split(1, 1), plan.exponents, strict=True)
        ]
        errors, slope_x, slope_y = [torch.cat([each[i] for each in channels], 1) for i in range(3)]
    p = plan.p
    powers = errors * errors if p == 2 else errors.abs() if p == 1 else errors.abs() ** p
    sums = (powers if weight is None else powers * weight).sum(axes)
    factors: Tensor | float = plan.scale * plan.factors[0]
    if len(plan.factors) > 1:
        factors = plan.scale * constant_like(plan.factors, x)
    term = as_parts(sums * factors, None if weight is None else weight.expand(x.shape).sum(axes))
    if not (want_x or want_y):
        return Result(term, None, None)

    steps = (
        errors if p == 2 else errors.sign() if p == 1 else errors.sign() * errors.abs() ** (p - 1)
    )
    steps = steps * (spread(p * factors[None], x) if isinstance(factors, Tensor) else p * factors)
    steps = steps if weight is None else steps * weight
    return Result(term, steps * slope_x if want_x else None, -steps * slope_y if want_y else None)


def pixel_weights(weight: Tensor | None, mask: Tensor | None, dtype: torch.dtype) -> Tensor | None:
    if weight is None or mask is None:
        return weight.to(dtype) if weight is not None else None if mask is None else mask.to(dtype)
    return torch.where(mask, weight.to(dtype), 0)


def _errors(
    x: Tensor, y: Tensor, a: float, floor: float | Tensor, want_slopes: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The errors, their slopes in x and minus those in y. Unwanted slopes are empty."""
    unwanted = x[:0]
    if a == RELATIVE:
        lifted = y.clamp_min(floor)
        errors = (x - y) / lifted
        if not want_slopes:
            return errors, unwanted, unwanted
        return errors, 1 / lifted, torch.where(y < floor, 1, 1 + errors) / lifted
    errors = transform(x, a, floor) - transform(y, a, floor)
    if not want_slopes:
        return errors, unwanted, unwanted
    return errors, slope(x, a, floor), slope(y, a, floor)
