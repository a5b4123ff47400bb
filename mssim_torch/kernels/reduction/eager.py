"""From sums to a loss in plain torch, differentiable, and its slopes in closed form.

On the way to a loss without weights there is no indexing, `stack` or `clamp_min`: torch 2.6 cannot
shard those or their gradients.
"""

import torch
from torch import Tensor

from mssim_torch.kernels.reduction.spec import SMALLEST_SIMILARITY, Plan, Result
from mssim_torch.runtime.tensors import constant_like

Sums = tuple[Tensor, Tensor | None]


def run(terms: tuple[Tensor, ...], plan: Plan, want_slopes: bool) -> Result:
    planes = [added_up(term, plan.dtype) for term in terms]
    if plan.product:
        merged, inner = _product(planes, plan.weights, want_slopes)
        loss, counted, slopes = _pooled(merged, plan.reduction, want_slopes)
        return Result(loss, counted, None if slopes is None or inner is None else inner * slopes)
    pooled = [_pooled(sums, plan.reduction, want_slopes) for sums in planes]
    losses = [_times(each.loss, w) for each, w in zip(pooled, plan.weights, strict=True)]
    every = [
        _times(each.slopes, w).expand(terms[0].shape[1:3])
        for each, w in zip(pooled, plan.weights, strict=True)
        if each.slopes is not None
    ]
    return Result(
        sum(losses[1:], losses[0]), pooled[0].counted, torch.stack(every) if every else None
    )


def added_up(term: Tensor, dtype: torch.dtype) -> Sums:
    rows = (term.squeeze(3) if term.shape[3] == 1 else term.sum(3)).to(dtype)
    sums, *mass = (row.squeeze(0) for row in rows.split(1))
    return sums, mass[0] if mass else None


def weighted_mean(total: Tensor, mass: Tensor) -> Tensor:
    """total / mass, which is 0 with a finite gradient where both are 0."""
    return total / _divisor(mass)


def _divisor(mass: Tensor) -> Tensor:
    return mass + (mass == 0)


def _times(values: Tensor, weight: float) -> Tensor:
    return values if weight == 1 else values * weight


def _pooled(planes: Sums, reduction: str, want_slopes: bool) -> Result:
    """One term, with slopes of shape `(N, 1)`."""
    sums, mass = planes
    images, channels = sums.shape
    counted = None
    if mass is None:
        divisors = sums.new_full((images,), channels)
    else:
        mass = mass.sum(1)
        divisors, counted = _divisor(mass), (mass != 0).sum()
    if reduction == "mean":
        divisors = divisors * (images if counted is None else counted.clamp_min(1))
    losses = sums.sum(1) / divisors
    if reduction != "none":
        losses = losses.mean() if reduction == "mean" and images == 0 else losses.sum()
    return Result(losses, counted, divisors.reciprocal()[:, None] if want_slopes else None)


def _product(
    planes: list[Sums], weights: tuple[float, ...], want_slopes: bool
) -> tuple[Sums, Tensor | None]:
    """The one term that the scales make, and its slopes by theirs.

    A similarity below the smallest enters the product as that, and adds its shortfall times its
    exponent, so that anti-correlated images keep a gradient.
    """
    means, mass = torch.cat([sums[None] for sums, _ in planes]), planes[0][1]
    masses = [each for _, each in planes if each is not None]
    if masses:
        divisors = _divisor(torch.stack(masses))
        means = means / divisors
    exponents = constant_like(weights, means)[:, None, None]
    similarities = 1 - means
    bounded = similarities.clamp(min=SMALLEST_SIMILARITY)
    logarithm = (exponents * bounded.log()).sum(0)
    # The older exporter to ONNX has no expm1.
    excess = logarithm.exp() - 1 if torch.jit.is_tracing() else logarithm.expm1()
    losses = (exponents * (bounded - similarities)).sum(0) - excess
    slopes = None
    if want_slopes:
        slopes = exponents * torch.where(similarities < bounded, 1, logarithm.exp() / bounded)
        slopes = slopes if mass is None else slopes * mass / divisors
    return (losses if mass is None else losses * mass, mass), slopes
