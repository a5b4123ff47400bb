"""Single-scale SSIM: the score, its map, its gradient and its mix with L1."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.checks import REDUCTIONS, DataRange
from mssim_torch.functional.objective import (
    Objective,
    absolute_errors,
    is_one_mean,
    mean_plan,
    perfect_score,
    prepared_loss,
    prepared_map,
    prepared_score,
    reduction_plan,
    score_of,
)
from mssim_torch.functional.options import Keywords, Options, Sigma, WindowSize
from mssim_torch.functional.problem import Problem, prepare
from mssim_torch.functional.shortcuts import Prepared, with_shortcuts
from mssim_torch.kernels import weber
from mssim_torch.kernels.reduction import as_parts, reduce
from mssim_torch.kernels.ssim import value_and_gradient
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.tensors import spread, working_dtype


@on_cpu_for_numba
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
            `spatial_dims=1`. Five axes with `spatial_dims=2` are videos, scored frame by frame.
            If one has N = 1, it is scored against each of the other's images.
        data_range: a number, one per image, or a tensor such as `(C,1,1)` that broadcasts to the
            channels. None is 1 for floats and booleans, and the maximum for uint8 and uint16.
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
        data_range=data_range,
        window_size=window_size,
        sigma=sigma,
        k=k,
        padding=padding,
        sample_covariance=sample_covariance,
        downsample=downsample,
        spatial_dims=spatial_dims,
        mask=mask,
        weight=weight,
        backend=backend,
    )
    return _score(input, target, *options, reduction)


@with_shortcuts
def _score(input: Tensor, target: Tensor, *settings: Any) -> Prepared:
    *options, reduction = settings
    checks.one_of("reduction", reduction, REDUCTIONS)
    return prepared_score(prepare(input, target, Options(*options)), Objective(reduction))


@on_cpu_for_numba
def ssim_map(input: Tensor, target: Tensor, **options: Unpack[Keywords]) -> Tensor:
    """The SSIM of each window and channel, differentiable, with as many axes as `input`.

    It takes the options of `ssim` except `reduction`. Each window is multiplied by its `weight`,
    and is 0 if `mask` leaves it out.

    Example:
        >>> ssim_map(torch.rand(3, 32, 32), torch.rand(3, 32, 32)).shape
        torch.Size([3, 22, 22])
    """
    return _with_axes_of(input, _map(input, target, *Options(**options)))


def _with_axes_of(input: Tensor, values: Tensor) -> Tensor:
    """A map `(N, C, *windows)` with as many axes as the user's input."""
    if values.dim() < input.dim():  # a video
        return values.unflatten(1, input.shape[1:3])
    return values if values.dim() == input.dim() else values.reshape(values.shape[-input.dim() :])


@with_shortcuts
def _map(input: Tensor, target: Tensor, *options: Any) -> Prepared:
    return prepared_map(prepare(input, target, Options(*options)))


@on_cpu_for_numba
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
    settings = Options(**options)
    checks.image("input", input)
    shape = input.shape
    input, target = checks.broadcast_pair(input, target, settings.spatial_dims)
    input = input.detach()
    target = target.detach()
    with torch.no_grad():
        if settings.downsample is False:
            value, gradient = _value_and_gradient(prepare(input, target, settings), reduction)
        else:
            full = prepare(input, target, settings.but(downsample=False))
            given = settings
            if settings.data_range is None:  # it follows the dtype, which is about to change
                given = settings.but(data_range=full.plan.data_range)
            value, pullback = torch.func.vjp(
                lambda x: score_of(prepare(x, target, given), Objective(reduction)),
                input.to(working_dtype(full.x, full.y)),
            )[:2]
            (gradient,) = pullback(torch.ones_like(value))
    gradient = gradient.reshape(input.shape)
    if input.shape != shape:  # one input was scored against several targets
        gradient = gradient.sum(0, keepdim=True)
    return value, gradient.to(input.dtype) if input.is_floating_point() else gradient


def _value_and_gradient(problem: Problem, reduction: str) -> tuple[Tensor, Tensor]:
    if is_one_mean(problem, "sum"):
        plan = mean_plan(problem, reduction, -1.0)
        plan = plan.but(output="planes") if reduction == "none" else plan
        value, _, gradient, _ = value_and_gradient(problem.operands(), plan)
        assert gradient is not None
        return 1 + value.sum(1) if reduction == "none" else value, gradient
    sums, mass, gradient, _ = value_and_gradient(
        problem.operands(), problem.averaging(problem.x.shape)
    )
    reducing = reduction_plan(problem, Objective(reduction))
    loss, _, slopes = reduce([as_parts(sums, mass)], reducing, want_slopes=True)
    assert gradient is not None
    assert slopes is not None
    return perfect_score(problem, reduction) - loss, gradient * -spread(slopes[0], gradient)


def ssim_loss(input: Tensor, target: Tensor, options: Options, reduction: str, l1: float) -> Tensor:
    """l1 · mean |input - target| + (1 - l1) · (1 - SSIM), reduced over the images."""
    if not (l1 and options.downsample):
        return _loss(input, target, *options, reduction, l1)
    similarity_term = _loss(input, target, *options, reduction, 0.0)
    full_size = prepare(input, target, options.but(downsample=False))
    errors = weber.loss(*absolute_errors(full_size), reduction)
    return (1 - l1) * similarity_term + l1 * errors


@with_shortcuts
def _loss(input: Tensor, target: Tensor, *settings: Any) -> Prepared:
    *options, reduction, l1 = settings
    checks.one_of("reduction", reduction, REDUCTIONS)
    return prepared_loss(prepare(input, target, Options(*options)), Objective(reduction, l1))
