"""Single-scale SSIM: the score, its map and its gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.calls import PlannedCall, Prepared
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.objective import (
    checked_loss,
    is_one_mean,
    mean_plan,
    perfect_score,
    prepared_map,
)
from mssim_torch.functional.options import (
    Keywords,
    Objective,
    Options,
    OwnTaps,
    Padding,
    PerChannel,
    Sigma,
    Stride,
    WindowSize,
)
from mssim_torch.functional.problem import Problem, prepare, with_axes_of
from mssim_torch.kernels.reduction import as_parts, reducer
from mssim_torch.kernels.ssim.gradient import value_and_gradient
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
    taps: OwnTaps = None,
    stride: Stride = 1,
    k: Sequence[float] = (0.01, 0.03),
    exponents: Sequence[float] = (1, 1, 1),
    padding: Padding = "valid",
    sample_covariance: bool = False,
    downsample: bool = False,
    spatial_dims: int | None = None,
    mask: Tensor | None = None,
    mask_mode: str = "windows",
    weight: Tensor | None = None,
    channel_weights: PerChannel | None = None,
    reduction: str = "mean",
    per_channel: bool = False,
    backend: str = "auto",
) -> Tensor:
    r"""Mean structural similarity (Wang et al. 2004), differentiable in both images.

    .. math::
        \mathrm{SSIM} = \frac{(2 \mu_x \mu_y + C_1)(2 \sigma_{xy} + C_2)}
        {(\mu_x^2 + \mu_y^2 + C_1)(\sigma_x^2 + \sigma_y^2 + C_2)}

    The moments are those under each window. The result is float64 if either image is, and
    otherwise float32, under autocast too. Each gradient has its image's dtype.

    Args:
        input, target: `(H,W)`, `(C,H,W)`, `(N,C,H,W)`, `(N,C,D,H,W)`, or `(N,C,L)` with
            `spatial_dims=1`. If one has N = 1, it is scored against each of the other's images.
        data_range: the span from black to white: a number, one per image, or a tensor such as
            `(C,1,1)` that broadcasts to the channels. None is 1 for floats and booleans, and the
            maximum for uint8 and uint16. Values outside it are legal. It gets no gradient.
        window_size, sigma: a number or one per axis. `sigma=None` is a box. An even window's centre
            is the pixel before its middle.
        taps: your own non-negative window in their place, as one list or one for each axis, where
            None keeps the Gaussian. It is normalised, and its first tap meets the first pixel.
        stride: a number or one per axis. It keeps every such window from the first.
        k: Ci = (ki · data_range)².
        exponents: of luminance, contrast and structure. A negative term keeps its sign.
        padding: "valid", "zeros", "reflect", "replicate" or "circular", or one of them per axis.
            All but the first give each pixel a window.
        sample_covariance: scale second moments by n / (n - 1), as scikit-image does.
        downsample: first average blocks of round(min(H, W) / 256) a side, as Wang's ssim.m does.
        spatial_dims: 1, 2 or 3. None means 3 for five axes, and else 2. With it any number of axes
            may come first, and they broadcast as in torch. Those after N are averaged as channels
            are, so a video is scored frame by frame.
        mask: boolean, broadcast to the input. Where it is False, pixels may hold NaN, and get zero
            gradient.
        mask_mode: with "windows", a window counts only if all its pixels are True. With
            "renormalize" it uses those that are, and counts if its centre is.
        weight: non-negative, broadcast to the input, and differentiable. Each window is weighted by
            the value at its centre.
        channel_weights: one per channel. They multiply `weight`, and get no gradient. Of several
            axes after N, they go to the one that has their length.
        reduction: "mean" or "sum" over images, or "none" for shape `(N,)`. Each image's weights are
            normalised by themselves. "weighted_mean" normalises them over the whole batch.
        per_channel: keep the channel axis, for shape `(C,)`, or `(N, C)` with "none".
        backend: "auto", "eager", "numba", "triton" or "metal".

    Example:
        >>> x = torch.rand(2, 3, 32, 32)
        >>> ssim(x, x, reduction="none")
        tensor([1., 1.])
    """
    options = Options(
        data_range=data_range,
        window_size=window_size,
        sigma=sigma,
        taps=taps,
        stride=stride,
        k=k,
        exponents=exponents,
        padding=padding,
        sample_covariance=sample_covariance,
        downsample=downsample,
        spatial_dims=spatial_dims,
        mask=mask,
        mask_mode=mask_mode,
        weight=weight,
        channel_weights=channel_weights,
        backend=backend,
    )
    objective = Objective(reduction, per_channel, is_score=True)
    return checked_loss(input, target, options=options, objective=objective)


@on_cpu_for_numba
def ssim_map(input: Tensor, target: Tensor, **options: Unpack[Keywords]) -> Tensor:
    """The SSIM of each window and channel, differentiable, with as many axes as `input`.

    Each window is multiplied by its `weight`, and is 0 if `mask` leaves it out. So the mean of
    1 - map is not the masked loss: it counts each such window as a loss of 1.

    Args:
        input, target, options: as for `ssim`, without `reduction` and `per_channel`.

    Example:
        >>> ssim_map(torch.rand(3, 32, 32), torch.rand(3, 32, 32)).shape
        torch.Size([3, 22, 22])
    """
    return with_axes_of(input, target, _map(input, target, options=Options(**options)))


@PlannedCall
def _map(input: Tensor, target: Tensor, *, options: Options) -> Prepared:
    return prepared_map(prepare(input, target, options))


@on_cpu_for_numba
def ssim_value_and_grad(
    input: Tensor,
    target: Tensor,
    *,
    reduction: str = "mean",
    per_channel: bool = False,
    **options: Unpack[Keywords],
) -> tuple[Tensor, Tensor]:
    """`ssim` and its gradient with respect to `input`, from one pass and with no graph.

    With several scores, each image or channel gets the gradient of its own. The gradient has the
    dtype of `input`, or for integers that of the score.

    Args:
        input, target, reduction, per_channel, options: as for `ssim`.

    Example:
        >>> value, gradient = ssim_value_and_grad(torch.rand(16, 16), torch.rand(16, 16))
        >>> gradient.shape
        torch.Size([16, 16])
    """
    checks.reduction(reduction, per_channel)
    settings = Options(**options)
    x, y = checks.broadcast_pair(input, target, settings.spatial_dims)
    x, y = x.detach(), y.detach()
    with torch.no_grad():
        at_full_size = settings if settings.downsample is False else settings.but(downsample=False)
        full = prepare(x, y, at_full_size, reduction=reduction)
        if settings.downsample is False and not per_channel:
            value, gradient = _value_and_gradient(full, reduction)
        else:
            given = settings
            if settings.data_range is None:  # it follows the dtype, which is about to change
                given = settings.but(data_range=full.plan.data_range)
            objective = Objective(reduction, per_channel, is_score=True)
            value, pullback = torch.func.vjp(
                lambda leaf: checked_loss(leaf, y, options=given, objective=objective),
                x.to(working_dtype(full.x, full.y)),
            )[:2]
            (gradient,) = pullback(torch.ones_like(value))
    gradient = gradient.reshape(x.shape).sum_to_size(input.shape)  # it may have met several targets
    return value, gradient.to(input.dtype) if input.is_floating_point() else gradient


def _value_and_gradient(problem: Problem, reduction: str) -> tuple[Tensor, Tensor]:
    if is_one_mean(problem, "sum"):
        plan = mean_plan(problem, reduction, -1.0)
        plan = plan.but(output="planes") if reduction == "none" else plan
        value, _, gradient, *_ = value_and_gradient(problem.operands(), plan)
        assert gradient is not None
        return 1 + value.sum(1) if reduction == "none" else value, gradient
    sums, mass, gradient, *_ = value_and_gradient(
        problem.operands(), problem.averaging(problem.x.shape)
    )
    backend = problem.plan.backend
    reduce = reducer(reduction=reduction, dtype=problem.dtype(), backend=backend, want_slopes=True)
    loss, _, slopes = reduce(as_parts(sums, mass))
    assert gradient is not None
    assert slopes is not None
    return perfect_score(problem, reduction) - loss, gradient * -spread(slopes[0], gradient)
