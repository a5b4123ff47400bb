"""Multi-scale SSIM (Wang, Simoncelli and Bovik 2003)."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from typing_extensions import Unpack

from mssim_torch.functional import checks
from mssim_torch.functional.objective import Objective, prepared_loss, prepared_score
from mssim_torch.functional.options import Keywords, Options
from mssim_torch.functional.problem import Problem, least_size, prepare
from mssim_torch.functional.shortcuts import Prepared, with_shortcuts
from mssim_torch.runtime.host import on_cpu_for_numba

WANG_WEIGHTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)

ScaleWeights = Sequence[float] | Tensor | None


@on_cpu_for_numba
def ms_ssim(
    input: Tensor,
    target: Tensor,
    *,
    scale_weights: ScaleWeights = None,
    reduction: str = "mean",
    per_channel: bool = False,
    **options: Unpack[Keywords],
) -> Tensor:
    """Multi-scale SSIM of each channel, averaged over the channels.

        MS-SSIM = Π tj ^ wj

    tj is the mean contrast-structure term after j halvings, and the whole SSIM at the last scale.
    A term below 0.001 enters the product as 0.001 and adds wj·(tj - 0.001) to it, so that
    anti-correlated images keep a gradient.

    Args:
        scale_weights: the exponents wj, finest scale first, used as given. Wang's five by default.
        reduction, per_channel, options: as for `ssim`.

    Example:
        >>> x = torch.rand(1, 3, 64, 64)
        >>> ms_ssim(x, x, scale_weights=(0.071, 0.453, 0.476))
        tensor(1.)
    """
    return _score(input, target, *Options(**options), scale_weights, reduction, per_channel)


@with_shortcuts
def _score(input: Tensor, target: Tensor, *settings: Any) -> Prepared:
    problem, objective = _checked(input, target, *settings)
    return prepared_score(problem, objective)


@with_shortcuts
def multiscale_loss(input: Tensor, target: Tensor, *settings: Any) -> Prepared:
    """After the options come the scale weights, the reduction and `per_channel`."""
    problem, objective = _checked(input, target, *settings)
    return prepared_loss(problem, objective)


def _checked(input: Tensor, target: Tensor, *settings: Any) -> tuple[Problem, Objective]:
    *options, scale_weights, reduction, per_channel = settings
    checks.reduction(reduction, per_channel)
    weights = checked_weights(scale_weights)
    problem = prepare(input, target, Options(*options), len(weights), reduction)
    return problem, multiscale_objective(problem, weights, reduction, per_channel)


def checked_weights(scale_weights: ScaleWeights) -> Sequence[float]:
    if scale_weights is None:
        return WANG_WEIGHTS
    values: Any = scale_weights.tolist() if hasattr(scale_weights, "tolist") else scale_weights
    if not checks.is_sequence(values) or len(values) == 0:
        raise ValueError(f"scale_weights must be a sequence of numbers, got {scale_weights!r}")
    weights = [checks.number("scale_weights", value, zero=True) for value in values]
    if not any(weights):
        raise ValueError(f"scale_weights must not all be zero, got {scale_weights!r}")
    return weights


def multiscale_objective(
    problem: Problem, scale_weights: ScaleWeights, reduction: str, per_channel: bool = False
) -> Objective:
    weights = checked_weights(scale_weights)
    _check_depth(problem, weights)
    return Objective(reduction, scale_weights=tuple(weights), per_channel=per_channel)


def _check_depth(problem: Problem, weights: Sequence[float]) -> None:
    """Refuse images that are too small for so many scales, and suggest weights that fit."""
    window = problem.plan.window
    spatial = tuple(problem.x.shape[2:])

    def needed(scales: int) -> "list[int]":
        return [(least_size(n, window.padding) - 1) * 2 ** (scales - 1) + 1 for n in window.sizes()]

    scales = len(weights)
    while any(have < need for have, need in zip(spatial, needed(scales), strict=True)):
        scales -= 1
    if scales < len(weights):
        kept = weights[:scales] if any(weights[:scales]) else [1.0] * scales
        advice = tuple(round(weight / sum(kept), 4) for weight in kept)
        raise ValueError(
            f"images of size {spatial} are too small for {len(weights)} scales, which need at "
            f"least {tuple(needed(len(weights)))}. Pass scale_weights={advice}, the first "
            f"{scales} renormalised, or a smaller window_size"
        )
