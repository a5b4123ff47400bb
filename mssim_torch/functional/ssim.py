"""Single-scale SSIM: the score, its map, its gradient and its mix with L1."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.checks import REDUCTIONS, DataRange
from mssim_torch.functional.options import Keywords, Options, Sigma, WindowSize
from mssim_torch.functional.problem import Problem, prepare
from mssim_torch.functional.reduction import ImageLosses, pool_channels, weighted_mean
from mssim_torch.kernels.autograd import evaluate, value_and_gradient
from mssim_torch.kernels.plan import Plan, spread, working_dtype


def ssim(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange = None,
    window_size: WindowSize = 11,
    sigma: Sigma = 1.5,
    k: Sequence[float] = (0.01, 0.03),
    padding: str = "valid",
    sample_covariance: bool = False,
    downsample: bool = False,
    spatial_dims: int | None = None,
    mask: Tensor | None = None,
    weight: Tensor | None = None,
    reduction: str = "mean",
    backend: str = "auto",
) -> Tensor:
    """Mean structural similarity (Wang et al. 2004), differentiable in both images.

        SSIM = (2·μx·μy + C1)(2·σxy + C2) / ((μx² + μy² + C1)(σx² + σy² + C2))

    Args:
        input, target: `(H,W)`, `(C,H,W)`, `(N,C,H,W)`, `(N,C,D,H,W)`, or `(N,C,L)` with
            `spatial_dims=1`.
        data_range: a number or one per image. None is 1 for floats and the type's maximum for
            uint8 and uint16.
        window_size, sigma: a number or one per axis. `sigma=None` is a box.
        k: Ci = (ki · data_range)².
        padding: "valid", "zeros", "reflect" or "replicate".
        sample_covariance: scale second moments by n / (n - 1), as scikit-image does.
        downsample: first average blocks, to about 256 pixels on the shorter side.
        mask: boolean. A window counts only if all its pixels are True.
        weight: non-negative. Each window is weighted by the value at its centre.
        reduction: "mean" or "sum" over images, or "none" for shape `(N,)`.
        backend: "auto", "eager", "numba" or "triton".

    Example:
        >>> x = torch.rand(2, 3, 32, 32)
        >>> ssim(x, x, reduction="none")
        tensor([1., 1.])
    """
    options = Options(
        *(data_range, window_size, sigma, k, padding, sample_covariance, downsample),
        *(spatial_dims, mask, weight, backend),
    )
    return _score(prepare(input, target, options), reduction)


def ssim_map(input: Tensor, target: Tensor, **options: Unpack[Keywords]) -> Tensor:
    """The SSIM of each window and channel, differentiable, with as many axes as `input`.

    It takes the options of `ssim` except `reduction`. Each window is multiplied by its `weight`,
    and is 0 if `mask` leaves it out.

    Example:
        >>> ssim_map(torch.rand(3, 32, 32), torch.rand(3, 32, 32)).shape
        torch.Size([3, 22, 22])
    """
    values = prepare(input, target, Options(**options)).map()
    return values.reshape(values.shape[values.dim() - input.dim() :])


def ssim_value_and_grad(
    input: Tensor, target: Tensor, *, reduction: str = "mean", **options: Unpack[Keywords]
) -> tuple[Tensor, Tensor]:
    """`ssim` and its gradient with respect to `input`, from one pass and with no graph.

    With `reduction="none"`, each image gets the gradient of its own score. The gradient has the
    dtype of `input`, or for integers that of the score.

    Example:
        >>> value, gradient = ssim_value_and_grad(torch.rand(16, 16), torch.rand(16, 16))
        >>> gradient.shape
        torch.Size([16, 16])
    """
    checks.one_of("reduction", reduction, REDUCTIONS)
    checks.pair(input, target)
    input, target, settings = input.detach(), target.detach(), Options(**options)
    with torch.no_grad():
        if settings.downsample is False:
            value, gradient = _value_and_gradient(prepare(input, target, settings), reduction)
        else:
            full = prepare(input, target, settings.but(downsample=False))
            unit = full.plan.data_range if full.ranges is None else full.ranges
            value, pullback = torch.func.vjp(
                lambda x: _score(prepare(x, target, settings.but(data_range=unit)), reduction),
                input.to(working_dtype(full.x, full.y)),
            )[:2]
            (gradient,) = pullback(torch.ones_like(value))
    gradient = gradient.reshape(input.shape)
    return value, gradient.to(input.dtype) if input.is_floating_point() else gradient


def _value_and_gradient(problem: Problem, reduction: str) -> tuple[Tensor, Tensor]:
    uniform = _is_uniform(problem)
    plan = _averaging(problem, reduction, -1.0, 0.0) if uniform else problem.plan
    value, mass, gradient, _ = value_and_gradient(problem.operands(), plan)
    assert gradient is not None
    if uniform:
        return 1 + value.sum(1) if reduction == "none" else value, gradient
    if mass is not None:
        totals = mass.sum(1)
        divisor = totals * (totals != 0).sum() if reduction == "mean" else totals
        gradient = weighted_mean(gradient, -spread(divisor, gradient))
    return pool_channels(value, mass).score(reduction), gradient


def ssim_losses(problem: Problem) -> ImageLosses:
    return pool_channels(*problem.plane_sums())


def ssim_loss(input: Tensor, target: Tensor, options: Options, reduction: str, l1: float) -> Tensor:
    """l1 · mean |input - target| + (1 - l1) · (1 - SSIM), reduced over the images."""
    checks.one_of("reduction", reduction, REDUCTIONS)
    problem = prepare(input, target, options)
    if _is_uniform(problem) and not (l1 and options.downsample):
        value = evaluate(problem.operands(), _averaging(problem, reduction, 1 - l1, l1))[0]
        return value.sum(1) if reduction == "none" else value
    loss = ssim_losses(problem).loss(reduction)
    if not l1:
        return loss
    full_size = prepare(input, target, options.but(downsample=False))
    return (1 - l1) * loss + l1 * _absolute_errors(full_size).loss(reduction)


def _score(problem: Problem, reduction: str) -> Tensor:
    checks.one_of("reduction", reduction, REDUCTIONS)
    if _is_uniform(problem) and reduction != "none":
        return evaluate(problem.operands(), _averaging(problem, reduction, -1.0, 0.0))[0]
    return ssim_losses(problem).score(reduction)


def _is_uniform(problem: Problem) -> bool:
    """Whether all windows count alike, so that the kernel itself can finish the mean."""
    return problem.weight is None and problem.mask is None and problem.x.numel() > 0


def _averaging(problem: Problem, reduction: str, factor: float, l1: float) -> Plan:
    """The plan for the mean of factor · (1 - SSIM) + l1 · |x - y|; factor -1 gives SSIM itself."""
    images, channels, *spatial = problem.x.shape
    planes = channels * images if reduction == "mean" else channels
    return problem.plan.but(
        output="planes" if reduction == "none" else "total",
        scale=factor / (planes * problem.windows_per_plane()),
        l1_scale=l1 / (planes * math.prod(spatial)) if l1 else 0.0,
        bias=0.0 if factor >= 0 else 1.0 if reduction == "mean" else images,
    )


def _absolute_errors(problem: Problem) -> ImageLosses:
    """Each image's mean |x - y| over its unmasked pixels, weighted."""
    dtype = working_dtype(problem.x, problem.y)
    errors, weight = problem.x.to(dtype) - problem.y.to(dtype), problem.weight
    if problem.mask is not None:
        errors = torch.where(problem.mask, errors, 0)
        weight = problem.mask if weight is None else torch.where(problem.mask, weight, 0)
    axes = list(range(2, errors.dim()))
    if weight is None:
        return pool_channels(errors.abs().mean(axes), None)
    weight = weight.to(dtype).expand(errors.shape)
    return pool_channels((errors.abs() * weight).sum(axes), weight.sum(axes))
