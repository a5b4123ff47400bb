"""Pooling weights (Bruni, Vitulano and Wang): 1 - the correlation of luminance and contrast.

No mean square has a squared mean taken from it: groups are merged by their centred moments, so
float32 is enough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.padding import mirrored
from mssim_torch.runtime.closed_form import Fused, Gradients, Outputs, closed_form
from mssim_torch.runtime.operations import operation
from mssim_torch.runtime.tensors import spread

# For images divided by their range. Each only matters where the paper's formula is 0 / 0.
DARKEST = 1e-3  # the least luminance that contrast is divided by
SOFTNESS = 1e-6  # σ is sqrt(variance + SOFTNESS²) - SOFTNESS, whose slope at 0 is finite
FLATNESS = 1e-10  # added to both norms, so that a flat patch has correlation 0
LEAST_WEIGHT = 1e-6  # weights that all vanish then give the plain mean


class Pooling(NamedTuple):
    """A square *block* of pixels gives a luminance and a contrast. A *patch* samples blocks."""

    centred: bool  # Pearson's correlation, or else the cosine
    block: int  # its side
    samples: int  # along each side of a patch
    step: int  # between the samples
    data_range: float = 1.0
    dtype: torch.dtype = torch.float32  # of the weights

    def reach(self) -> int:
        """The pixels that one weight reads along an axis, less one."""
        return (self.samples - 1) * self.step + self.block - 1

    def before(self) -> int:
        """How many of those lie before the weight's own pixel."""
        return (self.reach() + 1) // 2


@operation(numba="cpu.pooling", triton="gpu.pooling")
def _weights(
    images: Tensor, mask: Tensor | None, ranges: Tensor | None, *, pooling: Pooling, backend: str
) -> Tensor:
    """One minus the correlation of luminance l and contrast c over the patch around each pixel.

    Args:
        images: `(N, C, H, W)`.
        mask: False pixels count as black.
        ranges: `(N,)` or `(N, C)`, in place of the pooling's `data_range`.
    """
    blocks = _luminance_and_contrast(unmasked(images, mask, pooling.dtype), ranges, pooling)
    means, covariances = _box_moments(blocks, pooling.samples, pooling.step)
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


@operation(numba="cpu.pooling_gradient", auxiliary=True)
def _gradient(
    images: Tensor,
    mask: Tensor | None,
    ranges: Tensor | None,
    upstream: Tensor,
    *,
    pooling: Pooling,
    backend: str,
) -> Tensor:
    """That of the images, from that of their weights."""
    with torch.enable_grad():
        images = images.detach().requires_grad_()
        weights = _weights.body(images, mask, ranges, pooling=pooling, backend=backend)
    (gradient,) = torch.autograd.grad(weights, images, upstream)
    return gradient


def _prepare(*_: Tensor | None, pooling: Pooling, backend: str, **__: bool) -> Fused:
    step = _weights.step(pooling=pooling, backend=backend)

    def differentiate(
        upstream: Tensor, images: Tensor, mask: Tensor | None, ranges: Tensor | None
    ) -> Gradients:
        gradient = _gradient.run(images, mask, ranges, upstream, pooling=pooling, backend=backend)
        return Gradients(gradient)

    return lambda *tensors: (Outputs(step.run(*tensors)), differentiate)


@closed_form(_prepare)
def pooled_weights(
    images: Tensor, mask: Tensor | None, ranges: Tensor | None, *, pooling: Pooling, backend: str
) -> Outputs:
    """A weight for each pixel, differentiable."""
    return Outputs(_weights.body(images, mask, ranges, pooling=pooling, backend=backend))


def unmasked(images: Tensor, mask: Tensor | None, dtype: torch.dtype) -> Tensor:
    return images if mask is None else torch.where(mask, images.to(dtype), 0)


def _luminance_and_contrast(images: Tensor, ranges: Tensor | None, pooling: Pooling) -> Tensor:
    """Of each block of the mirrored images, stacked."""
    pixels = images.to(pooling.dtype)
    unit = pooling.data_range if ranges is None else spread(ranges.to(pooling.dtype), pixels)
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


class _Moments(NamedTuple):
    """Of a group at each place, for a leading axis of quantities. None is 0, for a group of one."""

    pivots: Tensor  # the group's first value, which no rounding has touched
    shifts: Tensor | None = None  # from there to its mean
    covariances: Tensor | None = None  # as `_products` orders them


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
