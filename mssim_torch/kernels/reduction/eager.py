"""From sums to a loss in plain torch, differentiable, and its slopes in closed form.

On the way to a loss without weights there is no indexing, `stack` or `clamp_min`: torch 2.6 cannot
shard those or their gradients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.reduction.spec import SMALLEST_SIMILARITY, Plan, Result
from mssim_torch.runtime.shards import constant_like


class Sums(NamedTuple):
    """For each plane, as `(N, C)`."""

    total: Tensor
    mass: Tensor | None  # the sum of the weights, unless `total` is a mean already


def run(terms: tuple[Tensor, ...], plan: Plan, want_slopes: bool) -> Result:
    """The operation's form in plain torch."""
    planes = [added_up(term, plan.dtype) for term in terms]
    if plan.product:
        merged, inner = _product(planes, plan.weights, want_slopes)
        loss, counted, slopes = _pooled(merged, plan.reduction, want_slopes)
        return Result(loss, counted, None if slopes is None or inner is None else inner * slopes)
    pooled = [_pooled(sums, plan.reduction, want_slopes) for sums in planes]
    losses = []
    every_slope = []
    for term, weight in zip(pooled, plan.weights, strict=True):
        losses.append(_times(term.loss, weight))
        if term.slopes is not None:
            every_slope.append(_times(term.slopes, weight).expand(planes[0].total.shape))
    slopes = torch.stack(every_slope) if every_slope else None
    return Result(sum(losses[1:], losses[0]), pooled[0].counted, slopes)


def added_up(term: Tensor, dtype: torch.dtype) -> Sums:
    """A term without its cut into parts."""
    rows = (term.squeeze(3) if term.shape[3] == 1 else term.sum(3)).to(dtype)
    total, *mass = (row.squeeze(0) for row in rows.split(1))
    return Sums(total, mass[0] if mass else None)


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
        divisors = _divisor(mass)
        counted = (mass != 0).sum()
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
    means = torch.cat([sums.total[None] for sums in planes])
    masses = [sums.mass for sums in planes if sums.mass is not None]
    mass = planes[0].mass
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
    return Sums(losses if mass is None else losses * mass, mass), slopes
