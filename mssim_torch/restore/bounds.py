"""The span of an image's values without its highlights, stars and fill.

Whatever takes a scale from an image takes it from here: one pixel of 10,000 must not change how
the rest of a picture in 0-1 is treated.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional import checks

_SAMPLED_PIXELS = 2**16  # enough for quantiles, and quick to sort
_TAIL = 0.05  # the share of the pixels, at either end, that the bulk leaves out
_FENCE = 10.0  # how far a usual value may lie outside the bulk, in spans of the bulk


class Bounds(NamedTuple):
    low: float
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low


def usual_bounds(images: Tensor) -> Bounds:
    """The least and the greatest value of `(..., H, W)` that is not far outside the bulk."""
    extremes = Bounds(*checks.bounds(images))
    bulk = _bulk(images)
    if bulk is None:
        return extremes
    low = bulk.low - _FENCE * bulk.span
    high = bulk.high + _FENCE * bulk.span
    if low <= extremes.low and extremes.high <= high:
        return extremes
    is_usual = (images >= low) & (images <= high)
    return Bounds(*checks.bounds(images.where(is_usual, bulk.low)))


def _bulk(images: Tensor) -> Bounds | None:
    """Where most values lie. Flat areas are left out, since fill can cover most of a picture."""
    step = math.isqrt(images.numel() // _SAMPLED_PIXELS) + 1
    own = images[..., :-1:step, :-1:step]
    right = images[..., :-1:step, 1::step]
    below = images[..., 1::step, :-1:step]
    is_varied = ((own != right) & (own != below)).cpu()
    own = own.cpu()
    values = own[is_varied]
    if len(values) < 1 / _TAIL:
        return None
    rank = int(_TAIL * len(values))
    low = float(torch.kthvalue(values, rank + 1).values)
    high = float(torch.kthvalue(values, len(values) - rank).values)
    return Bounds(low, high) if low < high else None


def contrast_of(image: Tensor, peak: float) -> float:
    """The range `peak`, or for a faint image the part of it that is used."""
    return min(usual_bounds(image).span or peak, peak)
