"""Distances that tolerate more error where the image is brighter (Li, La Torre and Vrscay)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.looks import value_range
from mssim_torch.functional.options import PerChannel
from mssim_torch.kernels.reduction import as_parts, reducer, weighted_mean
from mssim_torch.kernels.weber import RELATIVE, Norm, error_loss
from mssim_torch.runtime.closed_form import Outputs
from mssim_torch.runtime.host import on_cpu_for_numba
from mssim_torch.runtime.tensors import spread, working_dtype

Measure = Callable[[Tensor], Tensor] | None


class Transform(NamedTuple):
    """The arguments of `weber_distance` that say how pixels are compared."""

    a: PerChannel = 1.0
    p: float = 2
    channel_weights: PerChannel | None = None
    normalize: bool = False
    measure: Measure = None


class Intensities(NamedTuple):
    """Checked `(N, C, ...)` images, with the floor that `floors` may multiply."""

    x: Tensor
    y: Tensor
    mask: Tensor | None
    floors: Tensor | None  # (N,) or (N, C)
    floor: float
    backend: str

    def errors(self, how: Transform, reduction: str | None) -> Outputs:
        """The `error_loss` of that transform."""
        images = self.x
        p = check_power(how.p)
        exponents = _for_channels("a", check_transform(how.a, how.normalize, how.measure), images)
        given = 1.0 if how.channel_weights is None else how.channel_weights
        weights = checks.constant_numbers("channel_weights", given)
        weights = _for_channels("channel_weights", weights, images)
        if how.measure is not None:
            return self._measured(how.measure)._loss([0.0], weights, p, reduction)
        if how.normalize:
            weights = [w / (abs(1 - a) or 1) ** p for w, a in zip(weights, exponents, strict=True)]
        return self._loss(exponents, weights, p, reduction)

    def relative_errors(self, reduction: str) -> Outputs:
        """Divided by the target, or by the floor where that is larger."""
        return self._loss([RELATIVE], [1.0], 2.0, reduction)

    def _loss(
        self, exponents: list[float], weights: list[float], p: float, reduction: str | None
    ) -> Outputs:
        """Without a mask, each channel's sum is its mean."""
        pixels = math.prod(self.x.shape[2:]) if self.mask is None else 1
        norm = Norm(
            exponents=tuple(_merged(exponents)),
            factors=tuple(_merged(weights)),
            scale=1 / max(pixels, 1),
            p=p,
            floor=self.floor,
        )
        tensors = self.x, self.y, None, self.mask, self.floors
        return error_loss(*tensors, norm=norm, reduction=reduction, backend=self.backend)

    def _measured(self, measure: Callable[[Tensor], Tensor]) -> "Intensities":
        x, y, mask, floors = self.x, self.y, self.mask, self.floors
        dtype = working_dtype(x, y)
        x, y = x.to(dtype), y.to(dtype)
        if mask is not None:  # a NaN under the mask would spoil the measure's gradient
            floor = self.floor if floors is None else spread((self.floor * floors).to(dtype), x)
            x, y = torch.where(mask, x, floor), torch.where(mask, y, floor)
        x, y = checks.native(measure(x)), checks.native(measure(y))
        return Intensities(x, y, mask, None, self.floor, self.backend)


def _merged(values: list[float]) -> list[float]:
    """One value in place of equal ones."""
    return values[:1] if all([value == values[0] for value in values]) else values


def intensities(
    input: Tensor,
    target: Tensor,
    *,
    data_range: DataRange,
    floor: float | None,
    mask: Tensor | None,
    spatial_dims: int | None,
    backend: str,
) -> Intensities:
    """Check a pair of images, and settle the floor below which they count as dark."""
    checks.pair(input, target)
    checks.spatial_dims(spatial_dims)
    if input.dim() > 5:
        raise ValueError(f"input has shape {tuple(input.shape)}, but needs at most five axes")
    dims = checks.spatial_rank("input", input, 1 if input.dim() == 1 else spatial_dims)
    dims = max(dims, input.dim() - 2)  # a video's channels stay apart, as a volume's do
    x, y = checks.batched(input, dims), checks.batched(target, dims)
    if mask is not None:
        checks.pixel_mask(mask, input)
    peak: float | Tensor = 1.0
    if floor is None or data_range is not None:
        peak = value_range(data_range, input, target, dims, mask, sets_floor=True)
    if mask is not None:
        mask = checks.batched(mask, dims)
    floors = peak if floor is None and isinstance(peak, Tensor) else None
    if floor is not None:
        floor = checks.number("floor", floor)
    else:
        floor = 1 / 255 if isinstance(peak, Tensor) else peak / 255
    dtype = working_dtype(x, y)
    x, y = [t if t.dtype in checks.NATIVE_DTYPES else t.to(dtype) for t in (x, y)]
    return Intensities(x, y, mask, floors, floor, checks.backend(backend))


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
    return checks.constant_numbers("a", a)


def check_power(p: float) -> float:
    if checks.number("p", p) < 1:
        raise ValueError(f"p must be at least 1, got {p!r}")
    return checks.number("p", p)


@on_cpu_for_numba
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
    backend: str = "auto",
) -> Tensor:
    r"""Each image's Lp distance between transformed intensities, in the images' own units.

    .. math:: D = \Big( \sum_c w_c \operatorname{mean} |T(x_c) - T(y_c)|^p \Big)^{1/p}

    Args:
        input, target: x and y, of one shape. In a video, the channels c must be the second axis.
        a: a number or one per channel. T(v) is log v for a = 1, and v^(1-a) otherwise.
        p: at least 1.
        floor: below it T follows its tangent. The default is `data_range` / 255. For HDR, pass the
            darkest level that matters.
        channel_weights: w, 1 by default.
        normalize: divide T by |1 - a|, which makes the distance continuous in a.
        measure: T itself, the antiderivative of an intensity density, in place of `a` and `floor`.
        data_range, mask, spatial_dims, reduction, backend: as for `ssim`.

    Example:
        >>> weber_distance(torch.full((4, 4), 0.2), torch.full((4, 4), 0.1))
        tensor(0.6931)
    """
    checks.one_of("reduction", reduction, checks.REDUCTIONS)
    pair = intensities(
        input,
        target,
        data_range=data_range,
        floor=floor,
        mask=mask,
        spatial_dims=spatial_dims,
        backend=backend,
    )
    sums, pixels = pair.errors(Transform(a, p, channel_weights, normalize, measure), None)
    total = (sums if pixels is None else weighted_mean(sums, pixels)).sum(1, keepdim=True)
    # The root has no slope at 0, where the gradient is taken as 0.
    roots = torch.where(total == 0, 0, torch.where(total == 0, 1, total) ** (1 / check_power(p)))
    counted = None if pixels is None else pixels.sum(1, keepdim=True).sign().detach()
    reduce = reducer(reduction=reduction, dtype=roots.dtype, backend=backend)
    return reduce(as_parts(roots, counted)).loss
