"""Distances that tolerate more error where the image is brighter (Li, La Torre and Vrscay)."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.reduction import ImageLosses, weighted_mean
from mssim_torch.functional.units import value_range
from mssim_torch.kernels.intensity import RELATIVE, error_sums, sum_powers
from mssim_torch.kernels.plan import working_dtype

PerChannel = float | Sequence[float] | Tensor
Measure = Callable[[Tensor], Tensor] | None


class Errors(NamedTuple):
    """For each image and channel, a sum of p-th powers and the unmasked pixels it runs over."""

    sums: Tensor
    pixels: Tensor

    def means(self) -> ImageLosses:
        pixels = self.pixels.sum(1)
        return ImageLosses(weighted_mean(self.sums.sum(1), pixels), pixels > 0)

    def distances(self, p: float) -> ImageLosses:
        total = weighted_mean(self.sums, self.pixels).sum(1)
        # The root has no slope at 0, where the gradient is taken as 0.
        roots = torch.where(total == 0, 0, torch.where(total == 0, 1, total) ** (1 / p))
        return ImageLosses(roots, self.pixels.sum(1) > 0)


class Intensities(NamedTuple):
    """Checked `(N, C, ...)` floats. Masked pixels hold the floor in both, and so do not differ."""

    x: Tensor
    y: Tensor
    floor: float | Tensor
    mask: Tensor | None

    def errors(
        self,
        a: PerChannel,
        p: float,
        channel_weights: PerChannel | None,
        normalize: bool,
        measure: Measure,
    ) -> Errors:
        exponents, p = (
            _for_channels("a", check_transform(a, normalize, measure), self.x),
            check_power(p),
        )
        given = numbers("channel_weights", 1.0 if channel_weights is None else channel_weights)
        weights = _for_channels("channel_weights", given, self.x)
        if measure is not None:
            values = measure(self.x) - measure(self.y)
            sums = sum_powers(values if self.mask is None else values.where(self.mask, 0), p)
        else:
            sums = error_sums(self.x, self.y, exponents, self.floor, p)
            if normalize:
                weights = [
                    w / (abs(1 - a) or 1) ** p for w, a in zip(weights, exponents, strict=True)
                ]
        if any(weight != 1 for weight in weights):
            sums = torch.stack([s * w for s, w in zip(sums.unbind(1), weights, strict=True)], 1)
        return self._counted(sums)

    def relative_errors(self) -> Errors:
        """Divided by the target, or by the floor where that is larger."""
        return self._counted(
            error_sums(self.x, self.y, [RELATIVE] * self.x.shape[1], self.floor, 2)
        )

    def _counted(self, sums: Tensor) -> Errors:
        spatial = self.x.shape[2:]
        if self.mask is None:
            return Errors(sums, torch.full_like(sums, math.prod(spatial)))
        pixels = self.mask.expand(-1, -1, *spatial).sum(list(range(2, self.x.dim())))
        return Errors(sums, pixels.to(sums.dtype).expand(sums.shape))


def intensities(
    input: Tensor,
    target: Tensor,
    data_range: DataRange,
    floor: float | None,
    mask: Tensor | None,
    spatial_dims: int | None,
) -> Intensities:
    checks.pair(input, target)
    checks.spatial_dims(spatial_dims)
    dims = checks.spatial_rank("input", input, 1 if input.dim() == 1 else spatial_dims)
    x, y = checks.batched(input, dims), checks.batched(target, dims)
    if mask is not None:
        checks.pixel_mask(mask, input)
        mask = checks.batched(mask, dims)
    lowest: float | Tensor = 0.0
    if floor is None or data_range is not None:
        lowest = value_range(data_range, x, y, mask) / 255
    lowest = lowest if floor is None else checks.number("floor", floor)
    dtype = working_dtype(x, y)
    x, y = x.to(dtype), y.to(dtype)
    if isinstance(lowest, Tensor):
        lowest = lowest.to(dtype).view(-1, *[1] * (dims + 1))
    if mask is not None:
        x, y = torch.where(mask, x, lowest), torch.where(mask, y, lowest)
    return Intensities(x, y, lowest, mask)


def numbers(name: str, value: Any) -> list[float]:
    values = value.tolist() if hasattr(value, "tolist") else value
    listed = values if isinstance(values, (list, tuple)) else [values]
    return [checks.number(name, each, zero=True) for each in listed]


def _for_channels(name: str, values: list[float], images: Tensor) -> list[float]:
    if len(values) not in (1, images.shape[1]):
        raise ValueError(
            f"{name} must be a number or one per channel ({images.shape[1]}), got {values}"
        )
    return values * images.shape[1] if len(values) == 1 else values


def check_transform(a: PerChannel, normalize: bool, measure: Measure) -> list[float]:
    checks.flag("normalize", normalize)
    if measure is not None and not callable(measure):
        raise TypeError(f"measure must be callable or None, got {measure!r}")
    return numbers("a", a)


def check_power(p: float) -> float:
    if checks.number("p", p) < 1:
        raise ValueError(f"p must be at least 1, got {p!r}")
    return checks.number("p", p)


def weber_distance(
    input: Tensor,
    target: Tensor,
    *,
    a: PerChannel = 1.0,
    p: float = 2,
    data_range: DataRange = None,
    floor: float | None = None,
    channel_weights: PerChannel | None = None,
    normalize: bool = False,
    measure: Measure = None,
    mask: Tensor | None = None,
    spatial_dims: int | None = None,
    reduction: str = "mean",
) -> Tensor:
    """Each image's Lp distance between transformed intensities, in the images' own units.

        D = (Σ over channels of w · mean over pixels of |T(input) - T(target)|^p)^(1/p)

    Args:
        a: a number or one per channel. T(v) is log v for a = 1, and v^(1-a) otherwise.
        floor: below it T follows its tangent. The default is `data_range` / 255.
        channel_weights: w, 1 by default.
        normalize: divide T by |1 - a|, which makes the distance continuous in a.
        measure: T itself, the antiderivative of an intensity density, in place of `a` and `floor`.
        mask: boolean, broadcast to the input. Other pixels may hold NaN.

    Example:
        >>> weber_distance(torch.full((4, 4), 0.2), torch.full((4, 4), 0.1))
        tensor(0.6931)
    """
    checks.one_of("reduction", reduction, checks.REDUCTIONS)
    pair = intensities(input, target, data_range, floor, mask, spatial_dims)
    errors = pair.errors(a, p, channel_weights, normalize, measure)
    return errors.distances(check_power(p)).loss(reduction)
