"""Pooling weights in plain torch, differentiable.

No mean square has a squared mean taken from it: groups are merged by their centred moments, so
float32 is enough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels.pooling.spec import (
    DARKEST,
    FLATNESS,
    LEAST_WEIGHT,
    SOFTNESS,
    Operands,
    Plan,
    Result,
)
from mssim_torch.runtime.tensors import spread
from mssim_torch.window import mirrored


class _Moments(NamedTuple):
    """Of a group at each place, for a leading axis of quantities. None is 0, for a group of one."""

    pivots: Tensor  # the group's first value, which no rounding has touched
    shifts: Tensor | None = None  # from there to its mean
    covariances: Tensor | None = None  # as `_products` orders them


def run(operands: Operands, plan: Plan) -> Result:
    if operands.upstream is None:
        return Result(weights_of(operands, plan))
    with torch.enable_grad():
        images = operands.images.detach().requires_grad_()
        weights = weights_of(operands._replace(images=images), plan)
    return Result(*torch.autograd.grad(weights, images, operands.upstream))


def weights_of(operands: Operands, plan: Plan) -> Tensor:
    """One minus the correlation of luminance l and contrast c over the patch around each pixel."""
    pooling = plan.pooling
    means, covariances = _box_moments(
        _luminance_and_contrast(operands, plan), pooling.samples, pooling.step
    )
    lum, con = means
    ll, cc, lc = covariances
    ll = ll + FLATNESS
    cc = cc + FLATNESS
    if pooling.centred:
        weights = 1 - lc * (ll * cc).rsqrt()
    else:
        # 1 - dot / norms is (norms² - dot²) / (norms² + norms·dot), whose largest terms cancel.
        norms = ((ll + lum * lum) * (cc + con * con)).sqrt()
        dot = lc + lum * con
        excess = ll * (cc + con * con) + cc * lum * lum - lc * (dot + lum * con)
        weights = excess / norms / (norms + dot)
    return weights.clamp_min(LEAST_WEIGHT)


def _luminance_and_contrast(operands: Operands, plan: Plan) -> Tensor:
    """Of each block of the mirrored images, stacked."""
    pooling = plan.pooling
    pixels = unmasked(operands, plan.dtype).to(plan.dtype)
    ranges = operands.ranges
    unit = plan.data_range if ranges is None else spread(ranges.to(plan.dtype), pixels)
    for axis in (2, 3):
        positions = torch.arange(pixels.shape[axis] + pooling.reach(), device=pixels.device)
        pixels = mirrored(pixels, axis, positions - pooling.before())
    # A power of two rounds no pixel, and keeps their squares within range.
    exact = 2 ** unit.log2().round() if isinstance(unit, Tensor) else 2.0 ** round(math.log2(unit))
    means, variances = _box_moments((pixels / exact)[None], pooling.block, 1)
    rest = exact / unit
    lum = means[0].abs() * rest
    deviation = (variances[0] * rest**2 + SOFTNESS**2).sqrt() - SOFTNESS
    return torch.stack([lum, deviation / lum.clamp_min(DARKEST)])


def unmasked(operands: Operands, dtype: torch.dtype) -> Tensor:
    images, mask = operands.images, operands.mask
    return images if mask is None else torch.where(mask, images.to(dtype), 0)


def _box_moments(values: Tensor, count: int, step: int) -> tuple[Tensor, Tensor]:
    """The means and covariances of count × count values that lie `step` apart."""
    moments = _Moments(values)
    for axis in (-2, -1):
        remaining, stride = count, step
        while remaining > 1:  # doubling takes 3 merges where 7 would do the same
            groups = 2 if remaining % 2 == 0 else remaining
            moments = _merged(moments, axis, [i * stride for i in range(groups)])
            remaining = remaining // groups
            stride = groups * stride
    assert moments.shifts is not None
    assert moments.covariances is not None
    return moments.pivots + moments.shifts, moments.covariances


def _merged(moments: _Moments, axis: int, offsets: Sequence[int]) -> _Moments:
    """Those of equally large groups together: the groups' own, and the spread of their means."""
    length = moments.pivots.shape[axis] - offsets[-1]
    share = 1 / len(offsets)

    # Quoted, since torch 2.6 cannot trace the `|` when it meets this definition.
    def groups(values: "Tensor | None") -> "list[Tensor]":
        return [] if values is None else [values.narrow(axis, at, length) for at in offsets]

    pivots = groups(moments.pivots)
    shifts = groups(moments.shifts)
    steps = [pivot - pivots[0] for pivot in pivots[1:]]
    if shifts:
        steps = [step + (own - shifts[0]) for step, own in zip(steps, shifts[1:], strict=True)]
    shift = sum(steps[1:], steps[0]) * share
    covariances = _products(shift)
    if len(steps) > 1:
        covariances = sum([_products(step - shift) for step in steps], covariances) * share
    for own in groups(moments.covariances):
        covariances = covariances.add(own, alpha=share)
    return _Moments(pivots[0], shift + shifts[0] if shifts else shift, covariances)


def _products(values: Tensor) -> Tensor:
    """The squares of one or two quantities, and then the product of two."""
    squares = values * values
    return squares if len(values) == 1 else torch.cat([squares, values[:1] * values[1:]])
