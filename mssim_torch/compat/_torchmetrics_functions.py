"""The two functions of `compat.torchmetrics`, which work without torchmetrics."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mssim_torch.compat._leniency import check_axes, constants, ranged
from mssim_torch.functional import checks
from mssim_torch.functional.calls import PlannedCall, Prepared
from mssim_torch.functional.objective import prepared_loss
from mssim_torch.functional.options import (
    WANG_WEIGHTS,
    Objective,
    Options,
    checked_weights,
    per_axis,
)
from mssim_torch.functional.problem import Problem, prepare
from mssim_torch.kernels.pyramid import halve_pair, means_need_float64, scales
from mssim_torch.padding import border_of, padded
from mssim_torch.runtime.tensors import working_dtype
from mssim_torch.window import gaussian_size

_Range = float | tuple[float, float] | None


def structural_similarity_index_measure(
    preds: Tensor,
    target: Tensor,
    gaussian_kernel: bool = True,
    sigma: float | Sequence[float] = 1.5,
    kernel_size: int | Sequence[int] = 11,
    reduction: str | None = "elementwise_mean",
    data_range: _Range = None,
    k1: float = 0.01,
    k2: float = 0.03,
    return_full_image: bool = False,
    return_contrast_sensitivity: bool = False,
) -> Tensor | tuple[Tensor, Tensor]:
    """SSIM over reflected borders, with the range taken from the data unless given."""
    if return_full_image and return_contrast_sensitivity:
        raise ValueError("pass return_full_image or return_contrast_sensitivity, not both")
    if not (return_full_image or return_contrast_sensitivity):
        return _score(
            preds,
            target,
            data_range=data_range,
            gaussian=gaussian_kernel,
            sigma=sigma,
            kernel_size=kernel_size,
            k=(k1, k2),
            reduction=reduction,
        )
    options, pads = _window(preds, target, gaussian_kernel, sigma, kernel_size, (k1, k2))
    x, y, options = _ranged(preds, target, options, data_range)
    problem = _reflected(x, y, options, pads)
    if return_full_image:
        image = problem.map()
        return _reduce(image.flatten(1).mean(1), reduction), image
    return _reduce(_mean(problem), reduction), _contrast(x, y, options)


@PlannedCall
def _score(
    x: Tensor,
    y: Tensor,
    *,
    data_range: _Range,
    gaussian: bool,
    sigma: float | Sequence[float],
    kernel_size: int | Sequence[int],
    k: tuple[float, float],
    reduction: str | None,
) -> Prepared:
    options, pads = _window(x, y, gaussian, sigma, kernel_size, k)
    problem = _reflected(*_ranged(x, y, options, data_range), pads)
    if reduction == "elementwise_mean" and x.numel() > 0:
        return prepared_loss(problem, Objective("mean", is_score=True))
    return Prepared(problem, lambda each: _reduce(_mean(each), reduction))


def multiscale_structural_similarity_index_measure(
    preds: Tensor,
    target: Tensor,
    gaussian_kernel: bool = True,
    sigma: float | Sequence[float] = 1.5,
    kernel_size: int | Sequence[int] = 11,
    reduction: str | None = "elementwise_mean",
    data_range: _Range = None,
    k1: float = 0.01,
    k2: float = 0.03,
    betas: tuple[float, ...] = WANG_WEIGHTS,
    normalize: str | None = "relu",
) -> Tensor:
    """MS-SSIM that drops an odd last row or column and averages channels before the product."""
    checks.one_of("normalize", normalize or None, ("relu", "simple", None))
    options, pads = _window(preds, target, gaussian_kernel, sigma, kernel_size, (k1, k2))
    exponents = checked_weights(betas)
    result_dtype = working_dtype(preds, target)
    # Without a range of its own, the images' difference is all that tells.
    unit = data_range if checks.is_number(data_range) else math.inf
    if means_need_float64(preds, target, None, unit):
        preds, target = preds.double(), target.double()
    terms = []
    for pair, is_last in scales((preds, target), len(exponents), _halved):
        x, y, own = _ranged(*pair, options, data_range)
        terms.append(_mean(_reflected(x, y, own, pads)) if is_last else _contrast(x, y, own))
    if normalize:
        terms = [term.relu() if normalize == "relu" else (term + 1) / 2 for term in terms]
    powers = [term**beta for term, beta in zip(terms, exponents, strict=True)]
    return _reduce(torch.stack(powers).prod(0).to(result_dtype), reduction)


def _halved(pair: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """Without an odd last row or column."""
    x, y = pair
    even = (slice(None),) * 2 + tuple([slice(n // 2 * 2) for n in x.shape[2:]])
    return halve_pair(checks.native(x[even]), checks.native(y[even]), working_dtype(x, y), "auto")


def _window(
    x: Tensor,
    y: Tensor,
    gaussian: bool,
    sigma: float | Sequence[float],
    kernel_size: int | Sequence[int],
    k: tuple[float, float],
) -> tuple[Options, list[int]]:
    """The options for valid windows, and how far each axis is reflected."""
    checks.pair(x, y)
    check_axes("preds", x, "N,C,H,W", "N,C,D,H,W")
    dims = x.dim() - 2
    sigmas = tuple([checks.number("sigma", s) for s in per_axis("sigma", sigma, dims)])
    boxes = [checks.integer("kernel_size", n) for n in per_axis("kernel_size", kernel_size, dims)]
    if any(size % 2 == 0 for size in boxes):
        raise ValueError(f"kernel_size must be odd, got {kernel_size!r}")
    sizes = [gaussian_size(s) for s in sigmas] if gaussian else boxes
    checks.channels_first("preds", x.shape, sizes)
    # The peer pads a volume's last axis by kernel_size, even if sigma sizes the window.
    pads = [size // 2 for size in sizes[:2] + boxes[2:]]
    widths = sigmas if gaussian else None
    return Options(window_size=tuple(sizes), sigma=widths, k=constants(k), spatial_dims=dims), pads


def _ranged(
    x: Tensor, y: Tensor, options: Options, given: _Range
) -> tuple[Tensor, Tensor, Options]:
    """Apply the peer's `data_range`: bounds to clamp to, a number, or None for the data's own."""
    if isinstance(given, tuple):
        x = checks.native(x).clamp(*given)
        y = checks.native(y).clamp(*given)
        given = given[1] - given[0]
    if given is not None:
        x, y, given = ranged(x, y, given)
        return x, y, options.but(data_range=given)
    x, y = x.to(working_dtype(x, y)), y.to(working_dtype(x, y))
    spread = torch.maximum(x.max() - x.min(), y.max() - y.min())
    spread = torch.where(spread.isfinite() & (spread > 0), spread, 1)
    if spread.requires_grad:
        return x / spread, y / spread, options.but(data_range=1.0)
    return x, y, options.but(data_range=spread)


def _reflected(x: Tensor, y: Tensor, options: Options, pads: list[int]) -> Problem:
    if tuple([2 * pad + 1 for pad in pads]) == options.window_size:
        return prepare(x, y, options.but(padding="reflect"))
    for axis, pad in enumerate(pads, start=2):
        x, y = (padded(images, axis, border_of("reflect", pad)) for images in (x, y))
    return prepare(x, y, options)


def _contrast(x: Tensor, y: Tensor, options: Options) -> Tensor:
    problem = prepare(x, y, options)
    return _mean(problem.but(plan=problem.plan.but(luminance=False)))


def _mean(problem: Problem) -> Tensor:
    return 1 - problem.plane_sums().total.mean(1)


def _reduce(scores: Tensor, reduction: str | None) -> Tensor:
    checks.one_of("reduction", reduction, ("elementwise_mean", "sum", "none", None))
    if reduction == "elementwise_mean":
        return scores.mean()
    return scores.sum() if reduction == "sum" else scores
