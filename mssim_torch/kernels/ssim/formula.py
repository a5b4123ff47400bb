"""The pass, with its closed form in plain torch: any device, any window, and differentiable.

`docs/maths.md` derives it, in terms of the sum u = x + y and the difference d = x - y. Every
operation here is a launch on a GPU, hence the fused `addcmul` and `alpha`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.filters import blur_each
from mssim_torch.kernels.fold import Like, finished
from mssim_torch.kernels.reduction import as_parts
from mssim_torch.kernels.ssim.centring import (
    FAR,
    OWN_SQUARE,
    centres_of,
    harmless_spans,
    least_variance,
)
from mssim_torch.kernels.ssim.scoring import (
    Means,
    Scored,
    SlopesOf,
    Spreads,
    plain_score,
    score_of_terms,
)
from mssim_torch.kernels.ssim.spec import LEAST_SHARE, Operands, Plan, Result, kept_windows
from mssim_torch.padding import extended
from mssim_torch.runtime import modes
from mssim_torch.runtime.operations import operation
from mssim_torch.runtime.shards import constant_like
from mssim_torch.runtime.tensors import has_float64, rebuilt, spread, working_dtype
from mssim_torch.window import crop, pad


class _Centred(NamedTuple):
    """The padded images' sum and difference, divided by the range, each about its centre."""

    u: Tensor
    d: Tensor
    centre_u: Tensor
    centre_d: Tensor
    unit: Tensor | float  # the range
    present: Tensor | None  # when renormalising: 1 for a pixel that counts. Others have u = d = 0.


def _has_terms(plan: Plan, **_: object) -> bool:
    """Every backend takes them, if only in plain torch."""
    return plan.exponents is not None


@operation(numba="cpu.ssim", triton="gpu.ssim", metal="metal.ssim", may_fall_back=_has_terms)
def one_pass(
    x: Tensor,
    y: Tensor,
    weight: Tensor | None,
    mask: Tensor | None,
    ranges: Tensor | None,
    *,
    plan: Plan,
    want_x: bool = False,
    want_y: bool = False,
    backend: str = "eager",
) -> Result:
    """The plan's value, and the gradients that are wanted. `Operands` describes the tensors."""
    operands = Operands(x, y, weight, mask, ranges)
    if _needs_float64(operands, plan):
        wide = one_pass.body(
            x.double(), y, weight, mask, ranges, plan=plan, want_x=want_x, want_y=want_y
        )
        return rebuilt(wide, [each.float() if isinstance(each, Tensor) else None for each in wide])
    fields = _centred(operands, plan)
    means, (losses, slopes_of) = _scored(fields, plan)
    if plan.output == "map":
        return Result(1 - 2 * losses)

    if weight is not None:
        weight = thinned(weight.to(losses.dtype), plan)
    value, mass = _summed(losses, weight, plan)

    # In x + y and x - y, the gradient for y is that for x with the sign of d turned.
    signs = [sign for sign, want in ((1, want_x), (-1, want_y)) if want]
    gradients = _gradients(fields, means, slopes_of, weight, signs, plan) if signs else []
    grad_x = gradients[0] if want_x else None
    grad_y = gradients[-1] if want_y else None
    return completed(Result(value, mass, grad_x, grad_y), operands, plan)


def _needs_float64(operands: Operands, plan: Plan) -> bool:
    """The terms always do. Of the data only a CPU can tell without waiting, outside a tracer."""
    if working_dtype(operands.x, operands.y) == torch.float64:
        return False
    if plan.exponents is not None:
        return has_float64(operands.x.device)
    if not all([each is None or modes.is_cheap_to_read(each) for each in operands]):
        return False
    return bool(harmless_spans(operands, plan).max() > FAR)


def _summed(losses: Tensor, weight: Tensor | None, plan: Plan) -> tuple[Tensor, Tensor | None]:
    """The plan's value without its L1 term, and the mass, from each window's halved loss."""
    axes = list(range(2, losses.dim()))
    mass = None
    if weight is not None:
        weight = weight.to(losses.dtype).expand(losses.shape)
        losses = losses * weight
        mass = weight.sum(axes)
    if plan.output == "total":
        total = 2 * plan.scale * losses.sum()
        return total + plan.bias if plan.bias else total, mass
    return 2 * plan.scale * losses.sum(axes), mass


def thinned(values: Tensor, plan: Plan) -> Tensor:
    """Of a value for each window, those that the strides keep. Axes of length 1 broadcast."""
    kept = kept_windows(plan)
    for axis, (first, stride) in enumerate(kept, start=values.dim() - len(kept)):
        if stride > 1 and values.shape[axis] > 1:
            values = values[(slice(None),) * axis + (slice(first, None, stride),)]
    return values


def _among_zeros(values: Tensor, padded: Tensor, plan: Plan) -> Tensor:
    """The adjoint of `thinned`, for the windows of a padded image."""
    if not plan.strides:
        return values
    lengths = [padded.shape[axis + 2] - size + 1 for axis, size in enumerate(plan.window.sizes())]
    everywhere = values.new_zeros([*values.shape[:2], *lengths])
    thinned(everywhere, plan).copy_(values)
    return everywhere


def _scored(fields: _Centred, plan: Plan) -> tuple[Means, Scored]:
    """Blur u, d and their squares, and with exponents their product. Then score each window."""
    u, d = fields.u, fields.d
    maps = [u, d, u * u, d * d]
    maps += [] if plan.exponents is None else [u * d]
    maps += [] if fields.present is None else [fields.present.expand(u.shape)]
    blurred = [thinned(each, plan) for each in blur_each(maps, plan.window)]
    inverse = None
    if fields.present is not None:
        # A window without a pixel has no weight, and only needs to stay finite.
        inverse = blurred.pop().clamp(min=LEAST_SHARE).reciprocal()
        blurred = [each * inverse for each in blurred]
    mean_u, mean_d, square_u, square_d = blurred[:4]
    var_u, var_d = _variances(mean_u, mean_d, square_u, square_d)
    cov_ud = least = None
    if plan.exponents is not None:
        cov_ud = torch.addcmul(blurred[4], mean_u, mean_d, value=-1)
        least = least_variance(u.dtype) * (square_u + square_d)

    full_u = mean_u + fields.centre_u
    full_d = mean_d + fields.centre_d if plan.luminance else mean_d * 0
    full_dd = full_d * full_d
    lum_divisor = torch.addcmul(full_dd, full_u, full_u) + 2 * plan.c1
    means = Means(mean_u, mean_d, full_u, full_d, lum_divisor, inverse)
    spreads = Spreads(full_dd / lum_divisor, var_u, var_d, cov_ud, least)
    score = plain_score if plan.exponents is None else score_of_terms
    return means, score(means, spreads, plan)


def _gradients(
    fields: _Centred,
    means: Means,
    slopes_of: SlopesOf,
    weight: Tensor | None,
    signs: list[int],
    plan: Plan,
) -> list[Tensor]:
    """The gradient for x (sign 1) or y (sign -1), from three coefficients for each window."""
    full_u = means.full_u
    lum_divisor = means.lum_divisor
    # Written as products of the images' own means, nothing cancels where one image is black.
    twice_x = full_u + means.full_d
    twice_y = full_u - means.full_d
    c1 = constant_like((2 * plan.c1,), full_u)
    luminance = torch.addcmul(c1, twice_x, twice_y) / lum_divisor
    if means.inverse is not None:
        inverse = means.inverse.unsqueeze(2) if plan.apart else means.inverse
        weight = inverse if weight is None else weight * inverse
    slopes = slopes_of(weight, luminance)
    shared = slopes.u * means.mean_u
    # Where y has slopes of its own, what they are more is a coefficient too.
    for_y = [slopes.for_y] if slopes.for_y is not None and signs[-1] == -1 else []

    bases = []
    for sign in signs:
        twice_other = twice_y if sign == 1 else twice_x
        pull = torch.addcmul(c1, full_u, twice_other) / lum_divisor
        base = torch.addcmul(shared, slopes.d, means.mean_d, value=sign)
        bases.append(torch.addcmul(base, slopes.by_lum, pull, value=sign))
    if for_y:
        bases[-1] = torch.addcmul(bases[-1], for_y[0], means.mean_u - means.mean_d)
    coefficients = [slopes.u, slopes.d, *bases, *for_y]
    coefficients = [_among_zeros(each, fields.u, plan) for each in coefficients]
    along_u, along_d, *bases = blur_each(coefficients, plan.window, adjoint=True)
    if for_y:
        along_y = bases.pop()
        bases[-1] = torch.addcmul(bases[-1], along_y, fields.d - fields.u)

    gradients = []
    for base, sign in zip(bases, signs, strict=True):
        total = torch.addcmul(base, fields.u, along_u, value=-1)
        total = torch.addcmul(total, fields.d, along_d, value=-sign)
        if fields.present is not None:
            total = total * fields.present
        gradients.append(crop(total, plan.window) * (4 * plan.scale / fields.unit))
    return gradients


def pass_and_fold(
    operands: Operands, plan: Plan, want_x: bool, want_y: bool, in_plain_torch: bool = False
) -> Result:
    """`one_pass` with gradients of the images' own shape. Only plain torch is differentiable."""
    run = one_pass.body if in_plain_torch else one_pass.run
    result = run(*operands, plan=plan, want_x=want_x, want_y=want_y, backend=plan.backend)
    shape = operands.x.shape

    def folded(gradient: "Tensor | None") -> "Tensor | None":
        if gradient is None or gradient.shape == shape:
            return gradient
        return finished(gradient, None, image=Like(shape), window=plan.window, backend=plan.backend)

    return Result(result.value, result.mass, folded(result.grad_x), folded(result.grad_y))


def completed(result: Result, operands: Operands, plan: Plan) -> Result:
    """Add the plan's L1 term to a total or planes' sums that lack it, and cut parts if asked."""
    value, mass, grad_x, grad_y, _ = result
    if plan.l1_scale or plan.sums_errors:
        difference = operands.x.to(value.dtype) - operands.y.to(value.dtype)
        errors = difference.abs().flatten(2).sum(2)
        mass = errors if plan.sums_errors else mass
    if plan.l1_scale:
        value = value + plan.l1_scale * (errors.sum() if plan.output == "total" else errors)
        grad_x = grad_x if grad_x is None else _add_signs(grad_x, difference, plan.l1_scale)
        grad_y = grad_y if grad_y is None else _add_signs(grad_y, difference, -plan.l1_scale)
    if plan.output == "parts":
        return Result(as_parts(value, mass), None, grad_x, grad_y)
    return Result(value, mass, grad_x, grad_y)


def _add_signs(gradient: Tensor, difference: Tensor, step: float) -> Tensor:
    signs = difference.sign()
    for axis in range(2, signs.dim()):
        margin = (gradient.shape[axis] - signs.shape[axis]) // 2
        signs = extended(signs, axis, margin, margin)
    return gradient + step * signs


def _centred(operands: Operands, plan: Plan) -> _Centred:
    x, y, _, mask, ranges = operands
    dtype = working_dtype(x, y)
    x, y = x.to(dtype), y.to(dtype)
    if mask is not None:
        x, y = torch.where(mask, x, 0), torch.where(mask, y, 0)
    unit = plan.data_range if ranges is None else spread(ranges.to(dtype), x)
    quantities = torch.stack([x, y, x - y])
    centres = centres_of(quantities, mask, unit, plan)
    x, y, d = (pad(quantities, plan.window) - centres).unbind()
    centre_x, centre_y, centre_d = centres.unbind()
    fields = [x + y, d, centre_x + centre_y, centre_d]
    if ranges is not None or plan.data_range != 1:
        fields = [field / unit for field in fields]
    u, d, centre_u, centre_d = fields
    present = None
    if mask is not None and plan.renormalize:  # the zeros of a padding count
        holes = (~mask).to(dtype).expand(-1, -1, *operands.x.shape[2:])
        present = 1 - pad(holes, plan.window)
        u, d = u * present, d * present
    return _Centred(u, d, centre_u, centre_d, unit, present)


def _variances(
    mean_u: Tensor, mean_d: Tensor, square_u: Tensor, square_d: Tensor
) -> tuple[Tensor, Tensor]:
    """Those of u and d, within the limits that `least_variance` explains."""
    var_u = torch.addcmul(square_u, mean_u, mean_u, value=-1)
    var_d = torch.addcmul(square_d, mean_d, mean_d, value=-1)
    share = least_variance(var_d.dtype)
    least_u = share * OWN_SQUARE * square_u
    least_d = least_u.minimum(share * square_d)
    if modes.is_watched() or modes.needs_gradient(var_d):
        # The limits only undo rounding, and must not cut off the derivatives.
        raised = (least_u - var_u).clamp(min=0)
        lowered = var_d.where(var_d < least_d, 0)
        return var_u + raised.detach(), var_d - lowered.detach()
    return var_u.maximum(least_u), var_d.masked_fill_(var_d < least_d, 0)
