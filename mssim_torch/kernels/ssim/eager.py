"""The closed form in plain torch: any device, any window, and itself differentiable.

`docs/maths.md` derives it, in terms of the sum u = x + y and the difference d = x - y. Every
operation here is a launch on a GPU, hence the fused `addcmul` and `alpha`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.filters import blur_each
from mssim_torch.kernels.reduction import as_parts
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result
from mssim_torch.runtime.tensors import spread, working_dtype
from mssim_torch.window import fold, pad


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    weight, window, axes = operands.weight, plan.window, list(range(2, operands.x.dim()))
    (u, d), (level, gap), unit = _centred(operands, plan)
    mean_u, mean_d, square_u, square_d = blur_each([u, d, u * u, d * d], window)
    var_u = _not_below_zero(torch.addcmul(square_u, mean_u, mean_u, value=-1))
    var_d = _not_below_zero(torch.addcmul(square_d, mean_d, mean_d, value=-1))
    full_u = mean_u + level
    full_d = mean_d + gap if plan.luminance else mean_d * 0

    full_dd = full_d * full_d
    b1 = torch.addcmul(full_dd, full_u, full_u) / 2 + plan.c1
    b2 = (var_u + var_d) / 2 + plan.c2
    lum_loss, cs_loss = full_dd / b1, var_d / b2
    cs = 1 - cs_loss
    loss = torch.addcmul(cs_loss, lum_loss, cs)
    if plan.output == "map":
        return Result(1 - loss, None, None, None)

    mass = None
    if weight is not None:
        weight = weight.to(loss.dtype).expand(loss.shape)
        loss, mass = loss * weight, weight.sum(axes)
    value = plan.scale * loss.sum(axes)
    if plan.output == "total":
        value = value.sum() + plan.bias
    if not (want_x or want_y):
        return finished(Result(value, mass, None, None), operands, plan)

    by_cs, by_lum = (1 - lum_loss) / b2, cs / b1
    if weight is not None:
        by_cs, by_lum = by_cs * weight, by_lum * weight
    slope_u = by_cs * cs_loss
    slope_d = torch.sub(slope_u, by_cs, alpha=2)
    base_u = torch.addcmul(by_lum * full_u * lum_loss, slope_u, mean_u, value=-1)
    base_d = torch.addcmul(by_lum * full_d * (lum_loss - 2), slope_d, mean_d, value=-1)
    signs = [sign for sign, want in ((1, want_x), (-1, want_y)) if want]
    bases = [torch.add(base_u, base_d, alpha=sign) for sign in signs]
    along_u, along_d, *bases = blur_each([slope_u, slope_d, *bases], window, adjoint=True)

    def gradient(base: Tensor, sign: int) -> Tensor:
        total = torch.addcmul(torch.addcmul(base, u, along_u), d, along_d, value=sign)
        total = total if window.copies_pixels() else fold(total, window)  # zeros are cut off
        total = total * (-plan.scale / unit)
        if operands.mask is None:
            return total
        kept = operands.mask.expand(operands.x.shape)  # the FFT leaves dust on the others
        return total.where(pad(kept.to(u.dtype), window) > 0 if window.copies_pixels() else kept, 0)

    grad_x = gradient(bases[0], 1) if want_x else None
    grad_y = gradient(bases[-1], -1) if want_y else None
    return finished(Result(value, mass, grad_x, grad_y), operands, plan)


def run_and_fold(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """`run`, with gradients of the images' own shape."""
    value, mass, *gradients = run(operands, plan, want_x, want_y)
    if plan.window.copies_pixels():
        gradients = [each if each is None else fold(each, plan.window) for each in gradients]
    return Result(value, mass, *gradients)


def finished(result: Result, operands: Operands, plan: Plan) -> Result:
    """Add the plan's L1 term to a total or planes' sums that lack it, and cut parts if asked."""
    value, mass, grad_x, grad_y = result
    if plan.l1_scale:
        difference = operands.x.to(value.dtype) - operands.y.to(value.dtype)
        errors = difference.abs().flatten(2).sum(2)
        value = value + plan.l1_scale * (errors.sum() if plan.output == "total" else errors)
        grad_x = grad_x if grad_x is None else _add_signs(grad_x, difference, plan.l1_scale)
        grad_y = grad_y if grad_y is None else _add_signs(grad_y, difference, -plan.l1_scale)
    if plan.output == "parts":
        return Result(as_parts(value, mass), None, grad_x, grad_y)
    return Result(value, mass, grad_x, grad_y)


def _add_signs(gradient: Tensor, difference: Tensor, step: float) -> Tensor:
    signs = difference.sign()
    if gradient.shape != signs.shape:
        axes = range(signs.dim() - 1, 1, -1)
        signs = F.pad(
            signs, [(gradient.shape[a] - signs.shape[a]) // 2 for a in axes for _ in "lr"]
        )
    return gradient + step * signs


def _centred(operands: Operands, plan: Plan) -> tuple[list[Tensor], list[Tensor], Tensor | float]:
    """Padded u and d less their planes' means, and those means, over the range; and the range.

    Second moments of data far from zero would cancel, so they are taken about these means.
    """
    x, y, _, mask, ranges = operands
    dtype = working_dtype(x, y)
    x, y = x.to(dtype), y.to(dtype)
    if mask is not None:
        x, y = torch.where(mask, x, 0), torch.where(mask, y, 0)
    mean_x, mean_y = _typical(x, mask), _typical(y, mask)
    level, gap = mean_x + mean_y, mean_x - mean_y
    x, y = pad(x, plan.window), pad(y, plan.window)
    fields = [x.sub(level, alpha=0.5) + y.sub(level, alpha=0.5), x - y - gap, level, gap]
    unit = plan.data_range if ranges is None else spread(ranges.to(dtype), x)
    if ranges is not None or plan.data_range != 1:
        fields = [field / unit for field in fields]
    return fields[:2], fields[2:], unit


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
