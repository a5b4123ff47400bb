"""Sums of powers of Weberized errors. With a = 0 they are those of plain errors.

T(v) is log v for a = 1, and else v^(1-a); below a floor it follows its tangent.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels import fold
from mssim_torch.kernels.reduction import added_up, as_parts, reducer
from mssim_torch.runtime.closed_form import Backward, Fused, Gradients, Outputs, closed_form
from mssim_torch.runtime.operations import operation
from mssim_torch.runtime.shards import constant_like
from mssim_torch.runtime.tensors import spread, working_dtype

# In place of an a: the error is (x - y) / max(y, floor), which no T gives.
RELATIVE = -1.0
# Nearer to a = 1 all powers are about 1, and T is taken less 1 so that differences keep digits.
NEAR_LOG = 0.05


class Norm(NamedTuple):
    """For each plane, scale · factor · Σ weight · |T(x) - T(y)|^p over unmasked pixels."""

    exponents: tuple[float, ...]  # a for all channels, or for each
    factors: tuple[float, ...]  # likewise
    scale: float
    p: float
    floor: float


class ErrorSums(NamedTuple):
    """In the working dtype. The gradients are those of the sums' total."""

    term: Tensor  # as `kernels.reduction` takes it, with weights if there is a weight or mask
    grad_x: Tensor | None
    grad_y: Tensor | None


@operation(numba="cpu.weber", triton="gpu.weber")
def error_sums(
    x: Tensor,
    y: Tensor,
    weight: Tensor | None,
    mask: Tensor | None,
    floors: Tensor | None,
    *,
    norm: Norm,
    want_x: bool,
    want_y: bool,
    backend: str,
) -> ErrorSums:
    """One pass. Without gradients asked of it, its term is differentiable.

    Args:
        x, y: `(N, C, *spatial)`.
        weight, mask: they broadcast to those. Where the mask is False, pixels may hold NaN.
        floors: `(N,)` or `(N, C)`, which multiply the norm's floor.
    """
    dtype = working_dtype(x, y)
    x, y = x.to(dtype), y.to(dtype)
    floor = norm.floor if floors is None else spread((norm.floor * floors).to(dtype), x)
    if mask is not None:
        x, y = torch.where(mask, x, floor), torch.where(mask, y, floor)
    want_slopes = want_x or want_y
    errors, slope_x, slope_y = _errors_of_channels(x, y, norm.exponents, floor, want_slopes)
    weight = pixel_weights(weight, mask, dtype)
    factors: Tensor | float = norm.scale * norm.factors[0]
    if len(norm.factors) > 1:
        factors = norm.scale * constant_like(norm.factors, errors)

    axes = list(range(2, errors.dim()))
    powers = _powers(errors, norm.p)
    sums = (powers if weight is None else powers * weight).sum(axes)
    mass = None if weight is None else weight.expand(errors.shape).sum(axes)
    term = as_parts(sums * factors, mass)
    if not want_slopes:
        return ErrorSums(term, None, None)

    gain = (
        spread(norm.p * factors[None], errors) if isinstance(factors, Tensor) else norm.p * factors
    )
    steps = _steps(errors, norm.p) * gain
    steps = steps if weight is None else steps * weight
    return ErrorSums(
        term, steps * slope_x if want_x else None, -steps * slope_y if want_y else None
    )


def _prepare(
    x: Tensor,
    y: Tensor,
    *_: Tensor | None,
    norm: Norm,
    reduction: str | None,
    backend: str,
    want_x: bool,
    want_y: bool,
) -> Fused:
    """One pass gives the sums with their gradients, which backward scales."""
    dtype = working_dtype(x, y)
    sums = error_sums.step(norm=norm, want_x=want_x, want_y=want_y, backend=backend)
    finish = fold.finishing(x, y, None, backend)

    def fused(*tensors: Tensor | None) -> tuple[Outputs, Backward]:
        term, grad_x, grad_y = sums.run(*tensors)
        outputs, slopes = _reduced(term, reduction, dtype, backend, want_x or want_y)
        return outputs, lambda upstream, *_: finish(Gradients(grad_x, grad_y), upstream, slopes)

    return fused


@closed_form(_prepare)
def error_loss(
    x: Tensor, y: Tensor, *others: Tensor | None, norm: Norm, reduction: str | None, backend: str
) -> Outputs:
    """Each image's weighted mean of `error_sums` over its channels, reduced and differentiable.

    With no `reduction` it gives each plane's sum and beside it its mass, as `(N, C)`.
    """
    weight, mask, floors = others
    sums = error_sums(
        x, y, weight, mask, floors, norm=norm, want_x=False, want_y=False, backend=backend
    )
    outputs, _ = _reduced(sums.term, reduction, working_dtype(x, y), backend, want_slopes=False)
    return outputs


def _reduced(
    term: Tensor, reduction: str | None, dtype: torch.dtype, backend: str, want_slopes: bool
) -> tuple[Outputs, Tensor | None]:
    """The outputs, and the value's slope by each plane's sum unless that is 1."""
    if reduction is None:
        return Outputs(*added_up(term, dtype)), None
    reduce = reducer(reduction=reduction, dtype=dtype, backend=backend, want_slopes=want_slopes)
    loss, _, slopes = reduce(term)
    return Outputs(loss), None if slopes is None else slopes[0]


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


class _Errors(NamedTuple):
    """The slopes are empty unless they were asked for."""

    values: Tensor
    slope_x: Tensor
    slope_y: Tensor  # negated


def _errors_of_channels(
    x: Tensor, y: Tensor, exponents: tuple[float, ...], floor: float | Tensor, want_slopes: bool
) -> _Errors:
    """Each by its own exponent."""
    if len(exponents) == 1:
        return _errors(x, y, exponents[0], floor, want_slopes)
    channels = [
        _errors(xs, ys, a, floor, want_slopes)
        for xs, ys, a in zip(x.split(1, 1), y.split(1, 1), exponents, strict=True)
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
