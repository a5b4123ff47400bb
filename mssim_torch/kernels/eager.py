"""The closed form in plain torch: any device, any window, and itself differentiable.

`docs/maths.md` derives it, in terms of the sum u = x + y and the difference d = x - y.
"""

import torch
from torch import Tensor

from mssim_torch.kernels.filters import blur, blur_adjoint
from mssim_torch.kernels.plan import Operands, Plan, Result, working_dtype
from mssim_torch.window import fold, pad


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    x, y, weight, mask, ranges = operands
    window, dtype = plan.window, working_dtype(x, y)
    axes = list(range(2, x.dim()))
    x, y = x.to(dtype), y.to(dtype)
    if mask is not None:
        x, y = torch.where(mask, x, 0), torch.where(mask, y, 0)
    unit: Tensor | float = plan.data_range
    if ranges is not None:
        unit = ranges.to(dtype).reshape([-1] + [1] * (x.dim() - 1))

    # Second moments of data far from zero would cancel, so they are taken about the plane's mean.
    difference = x - y
    level, gap = _typical((x + y) / 2, mask), _typical(difference, mask)
    u = ((pad(x, window) - level) + (pad(y, window) - level)) / unit
    d = (pad(difference, window) - gap) / unit
    mean_u, mean_d = blur(u, window), blur(d, window)
    var_u = _not_below_zero(blur(u * u, window) - mean_u * mean_u)
    var_d = _not_below_zero(blur(d * d, window) - mean_d * mean_d)
    full_u = mean_u + 2 * level / unit
    full_d = (mean_d + gap / unit) * float(plan.luminance)

    over_b1 = 2 / (full_u * full_u + full_d * full_d + 2 * plan.c1)
    over_b2 = 2 / (var_u + var_d + 2 * plan.c2)
    lum_loss, cs_loss = full_d * full_d * over_b1, var_d * over_b2
    loss = cs_loss + lum_loss * (1 - cs_loss)
    if plan.output == "map":
        return Result(1 - loss, None, None, None)

    mass = None
    if weight is not None:
        weight = weight.to(dtype).expand(loss.shape)
        loss, mass = loss * weight, weight.sum(axes)
        over_b1, over_b2 = over_b1 * weight, over_b2 * weight
    value = plan.scale * loss.sum(axes)
    if plan.output == "total":
        value = value.sum() + plan.bias
    if not (want_x or want_y):
        return with_l1(Result(value, mass, None, None), operands, plan)

    by_cs, by_lum = (1 - lum_loss) * over_b2, (1 - cs_loss) * over_b1
    slope_u, slope_d = by_cs * cs_loss, by_cs * (cs_loss - 2)
    base_u = by_lum * full_u * lum_loss - slope_u * mean_u
    base_d = by_lum * full_d * (lum_loss - 2) - slope_d * mean_d
    along_u, along_d = u * blur_adjoint(slope_u, window), d * blur_adjoint(slope_d, window)

    def gradient(sign: int) -> Tensor:
        padded = blur_adjoint(base_u + sign * base_d, window) + along_u + sign * along_d
        grad = fold(padded, window) * (-plan.scale / unit)
        return grad if mask is None else torch.where(mask, grad, 0)

    result = Result(value, mass, gradient(1) if want_x else None, gradient(-1) if want_y else None)
    return with_l1(result, operands, plan)


def with_l1(result: Result, operands: Operands, plan: Plan) -> Result:
    """Add the plan's L1 term to a result that lacks it."""
    if not plan.l1_scale:
        return result
    value, mass, grad_x, grad_y = result
    difference = operands.x.to(value.dtype) - operands.y.to(value.dtype)
    errors = difference.abs().flatten(2).sum(2)
    return Result(
        value + plan.l1_scale * (errors.sum() if plan.output == "total" else errors),
        mass,
        None if grad_x is None else grad_x + plan.l1_scale * difference.sign(),
        None if grad_y is None else grad_y - plan.l1_scale * difference.sign(),
    )


def _typical(values: Tensor, mask: Tensor | None) -> Tensor:
    """Each plane's mean over its finite, unmasked pixels. No result depends on it."""
    axes = list(range(2, values.dim()))
    mean = values.detach().nan_to_num(0.0, 0.0, 0.0).mean(axes, keepdim=True)
    if mask is None:
        return mean
    return mean / mask.to(values.dtype).mean(axes, keepdim=True).clamp_min(1e-30)


def _not_below_zero(variance: Tensor) -> Tensor:
    """Undo a rounding below zero without cutting off the derivative there."""
    return variance - variance.detach().clamp_max(0)
