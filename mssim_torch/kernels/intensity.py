"""The Weber transform of intensities: log v for a = 1, else v^(1-a); below a floor, its tangent."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mssim_torch.kernels import backends
from mssim_torch.kernels.modes import is_plain
from mssim_torch.kernels.plan import spread

# In place of an a: the error is (x - y) / max(y, floor), which no T gives.
RELATIVE = -1.0


def transform(values: Tensor, a: float, floor: float | Tensor) -> Tensor:
    if a == 0:
        return values
    lifted = torch.where(values < floor, floor, values)
    curve = lifted.log() if a == 1 else lifted ** (1 - a)
    # With values - lifted, autograd would add and subtract the tangent's steep slope everywhere.
    below = torch.where(values < floor, values - floor, 0)
    return curve + below * ((1 if a == 1 else 1 - a) * floor**-a)


def slope(values: Tensor, a: float, floor: float | Tensor) -> Tensor:
    return (1 if a == 1 else 1 - a) * values.clamp_min(floor) ** -a


def sum_powers(errors: Tensor, p: float) -> Tensor:
    """Σ |error|^p for each image and channel."""
    powers = errors * errors if p == 2 else errors.abs() if p == 1 else errors.abs() ** p
    return powers.sum(list(range(2, errors.dim())))


def error_sums(
    x: Tensor, y: Tensor, exponents: Sequence[float], floor: float | Tensor, p: float
) -> Tensor:
    """Σ |T(x) - T(y)|^p for each image and channel, with an a for each channel."""
    fusable = x.is_cpu and x.dtype == torch.float32 and p in (1, 2) and is_plain(x, y)
    if (
        fusable
        and x.numel()
        and all(a and not _near_log(a) for a in exponents)
        and backends.has_numba()
    ):
        wanted = [torch.is_grad_enabled() and t.requires_grad for t in (x, y)]
        sums: Tensor = _Fused.apply(x, y, (exponents, floor, p), wanted)
        return sums
    return _eager_sums(x, y, exponents, floor, p)


def _near_log(a: float) -> bool:
    """Whether all powers are so close to 1 that their differences need float64."""
    return 0 < abs(1 - a) < 0.05


def _eager_sums(
    x: Tensor, y: Tensor, exponents: Sequence[float], floor: float | Tensor, p: float
) -> Tensor:
    def sums(xs: Tensor, ys: Tensor, a: float) -> Tensor:
        if a == RELATIVE:
            return sum_powers((xs - ys) / ys.clamp_min(floor), p)
        if _near_log(a) and not xs.is_mps:
            xs, ys = xs.double(), ys.double()
        return sum_powers(transform(xs, a, floor) - transform(ys, a, floor), p).to(x.dtype)

    if len(set(exponents)) == 1:
        return sums(x, y, exponents[0])
    return torch.cat(
        [sums(*each) for each in zip(x.split(1, 1), y.split(1, 1), exponents, strict=True)], 1
    )


class _Fused(torch.autograd.Function):
    """Sums and gradients in one pass. The first backward hands the gradients over."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, constants: Any, wanted: list[bool]) -> Tensor:
        from mssim_torch.kernels.cpu.intensity import fused_sums

        sums, ctx.gradients = fused_sums(x, y, constants, wanted)
        ctx.constants = constants
        ctx.save_for_backward(x, y)
        return sums

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        gradients, ctx.gradients, images = ctx.gradients, None, ctx.saved_tensors
        if gradients is None or torch.is_grad_enabled() or not is_plain(upstream):
            graph = torch.is_grad_enabled()
            with torch.enable_grad():
                # Views keep the two apart even if input and target are one tensor.
                x, y = (
                    t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in images
                )
                sums = _eager_sums(x, y, *ctx.constants)
            return *torch.autograd.grad(sums, (x, y), upstream, create_graph=graph), None, None
        factors = spread(upstream, images[0])
        return *[g if g is None else g.mul_(factors) for g in gradients], None, None
