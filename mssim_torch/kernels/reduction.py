"""From the sums that kernels leave to one number for each image, and from those to the loss.

The sums come as *terms*, each of shape `(1 or 2, N, C, P)`: for each image and channel a weighted
sum, and then the sum of its weights, both cut into any P parts. A term that has no second row is a
mean already.

On the way to a loss without weights there is no indexing, `stack` or `clamp_min`: torch 2.6 cannot
shard those or their gradients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssim_torch.runtime.operations import operation
from mssim_torch.runtime.shards import constant_like

# A power of a similarity has no finite slope at 0 and no value below it.
SMALLEST_SIMILARITY = 1e-3


class Sums(NamedTuple):
    """For each plane, as `(N, C)`."""

    total: Tensor
    mass: Tensor | None  # the sum of the weights, unless `total` is a mean already


class Reduced(NamedTuple):
    loss: Tensor
    counted: Tensor | None  # how many images have weight in the first term, if it has weights
    slopes: Tensor | None  # (terms, N, C): of each image's part of the loss, by each sum


def as_parts(sums: Tensor, mass: Tensor | None) -> Tensor:
    """A term from `(N, C)` sums."""
    return (sums[None] if mass is None else torch.stack([sums, mass]))[..., None]


def reducer(
    *,
    reduction: str,
    dtype: torch.dtype,
    backend: str,
    weights: tuple[float, ...] = (1.0,),
    product: bool = False,
    per_channel: bool = False,
    want_slopes: bool = False,
    is_held: bool = False,
) -> Callable[..., Reduced]:
    """A function of terms: Σ weight · (a term's weighted mean over each image's channels, reduced).

    An image whose weights are all 0 has the loss 0, and is left out of a "mean". A "weighted_mean"
    takes the batch as one image.

    Args:
        product: the weights are exponents, and the terms become one first: for each channel
            1 - Π (1 - mean)^weight, with the first term's sum of weights.
        per_channel: each plane stands alone, and the loss and the count get an axis of channels.
        want_slopes: for callers that work outside autograd.
        is_held: True if it is for a step to hold. Otherwise it is differentiable.
    """
    options: dict[str, Any] = {
        "weights": weights,
        "product": product,
        "reduction": "none"
        if per_channel
        else "mean"
        if reduction == "weighted_mean"
        else reduction,
        "dtype": dtype,
        "want_slopes": want_slopes,
        "backend": backend,
    }
    step = _reduced.step(**options) if is_held else None

    def run(*terms: Tensor) -> Reduced:
        return _reduced(*terms, **options) if step is None else step.run(*terms)

    if per_channel:
        return partial(_each_channel, run, reduction, product)
    return partial(_as_one_image, run) if reduction == "weighted_mean" else run


def _as_one_image(run: Callable[..., Reduced], *terms: Tensor) -> Reduced:
    """The whole batch is one image, with all the planes as its channels."""
    _, images, channels, _ = terms[0].shape
    merged = [term.flatten(1, 2).unsqueeze(1) if images else term for term in terms]
    loss, counted, slopes = run(*merged)
    slopes = None if slopes is None else slopes.reshape(len(terms), images, channels)
    return Reduced(loss, counted, slopes)


def _each_channel(
    run: Callable[..., Reduced], reduction: str, product: bool, *terms: Tensor
) -> Reduced:
    _, images, channels, _ = terms[0].shape
    if reduction == "weighted_mean" and images:  # each channel is an image of its planes
        swapped = [term.transpose(1, 2).contiguous() for term in terms]
        loss, _, slopes = run(*swapped)
        return Reduced(loss, None, None if slopes is None else slopes.transpose(1, 2).contiguous())
    planes = [term.flatten(1, 2).unsqueeze(2) for term in terms]
    loss, _, slopes = run(*planes)
    loss = loss.reshape(images, channels)
    slopes = None if slopes is None else slopes.reshape(len(terms), images, channels)

    counted = None
    widest = terms[0] if product else terms[-1]  # pixels can have weight where no window has
    if widest.shape[0] == 2:
        counted = (widest[1].sum(2) != 0).sum(0)
    if reduction == "none":
        return Reduced(loss, counted, slopes)
    divisor = 1 if reduction == "sum" else images if counted is None else counted.clamp_min(1)
    return Reduced(loss.sum(0) / divisor, counted, None if slopes is None else slopes / divisor)


@operation(triton="gpu.reduction", auxiliary=True)
def _reduced(
    *terms: Tensor,
    weights: tuple[float, ...],
    product: bool,
    reduction: str,
    dtype: torch.dtype,
    want_slopes: bool,
    backend: str,
) -> Reduced:
    """The `reducer` for a "mean", a "sum" or "none", with the slopes in closed form."""
    planes = [added_up(term, dtype) for term in terms]
    if product:
        merged, inner = _product(planes, weights, want_slopes)
        loss, counted, slopes = _pooled(merged, reduction, want_slopes)
        return Reduced(loss, counted, None if slopes is None or inner is None else inner * slopes)
    pooled = [_pooled(sums, reduction, want_slopes) for sums in planes]
    losses = []
    every_slope = []
    for term, weight in zip(pooled, weights, strict=True):
        losses.append(_times(term.loss, weight))
        if term.slopes is not None:
            every_slope.append(_times(term.slopes, weight).expand(planes[0].total.shape))
    slopes = torch.stack(every_slope) if every_slope else None
    return Reduced(sum(losses[1:], losses[0]), pooled[0].counted, slopes)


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


def _pooled(planes: Sums, reduction: str, want_slopes: bool) -> Reduced:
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
    return Reduced(losses, counted, divisors.reciprocal()[:, None] if want_slopes else None)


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
