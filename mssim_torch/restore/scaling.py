"""What restorers first find out about each image: its noise and its range."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.units import FAR_ABOVE, FAR_BELOW, given_range, implied_range
from mssim_torch.kernels.pyramid import block_mean
from mssim_torch.restore.bounds import Bounds, contrast_of, usual_bounds
from mssim_torch.restore.channels import opponent_axes
from mssim_torch.restore.images import Batch, Progress, part_of
from mssim_torch.restore.noise.estimate import expected_spectrum, model_of
from mssim_torch.restore.noise.model import (
    GivenModel,
    NoiseModel,
    SensorNoise,
    felt_covariance,
    variances_at,
    white_noise,
)
from mssim_torch.restore.noise.mosaic import for_planes, is_mosaic, packed, unpacked
from mssim_torch.restore.noise.outliers import without_outliers
from mssim_torch.restore.noise.whitening import Whitening, speckle_contrast
from mssim_torch.restore.photons import mended_if_dark

NoiseStd = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | None


class Job(NamedTuple):
    """One image to restore."""

    number: int  # in the batch
    image: Tensor  # (C, H, W) or (C, D, H, W)
    model: NoiseModel
    is_stated: bool  # whether that is the user's word, and no estimate
    negligible: float  # a σ that is left alone
    peak: float  # the image's range
    is_signed: bool  # whether it has negative values
    progress: Progress

    @property
    def is_noisy(self) -> bool:
        return bool(self.model.std.max() > self.negligible)

    def contrast(self) -> float:
        return contrast_of(self.image, self.peak)

    def noise_std(self) -> float:
        """The root mean square over channels and brightnesses."""
        return float(self.model.std.square().mean().sqrt())

    def expected_spectrum(self) -> Tensor:
        """The noise that a deblurring must expect, along the opponent axes."""
        return expected_spectrum(self.image, self.model, self.contrast(), self.is_stated)

    def felt_levels(self, is_amplified: bool) -> Tensor:
        """For each channel, the σ of white noise that would be as harmful to total variation.

        An estimate is raised in doubt only if the noise `is_amplified`, as by a deblurring.
        """
        spectrum = self._replace(is_stated=self.is_stated or not is_amplified).expected_spectrum()
        axes = opponent_axes(len(self.image))
        return (axes.T @ felt_covariance(spectrum, TV_COARSENESS) @ axes).diagonal().relu().sqrt()

    def whitening(self, opponent: bool, coarse: float) -> Whitening:
        return Whitening(
            _even_below(self.model, self.image), self.negligible, opponent, coarse, self.is_signed
        )

    def share(self, level: float) -> float:
        return max(level / self.peak, _NEGLIGIBLE)


TV_COARSENESS = 0.8  # the scale at which TV feels noise, in halvings; chosen on camera pairs
_NEGLIGIBLE = 1e-5  # of the range: less than a step of 16 bits
_HOST = torch.device("cpu")


def _even_below(model: NoiseModel, image: Tensor) -> NoiseModel:
    """With no less noise than the scene's darkest parts have.

    A pixel below those is only noise. At a fainter level of its own it would stand out, and stay.
    Speckle has a transform of its own.
    """
    if (model.std[:, :1] >= model.std).all() or speckle_contrast(model):
        return model
    means = block_mean(image[None], 8, image.dtype)[0].flatten(1).cpu()
    darkest = means.kthvalue(means.shape[1] // 50 + 1, 1, True).values
    least = torch.from_numpy(variances_at(darkest.numpy(), model)).sqrt()
    return replace(model, std=model.std.where(model.brightness > darkest, model.std.maximum(least)))


def denoise_each(
    batch: Batch, jobs: Iterable[Job], method: Callable[[Job], Tensor], backend: str
) -> Tensor:
    """Give `method` each of the batch's jobs that has noise, and put mosaics back together."""
    results = []
    for job in jobs:
        result = job.image
        if job.is_noisy:
            result = mended_if_dark(method(job), job.image, job.model, backend)
        like = batch.pixels[job.number]
        results.append(result if len(result) == len(like) else unpacked(result, like))
    return batch.stacked(results)


def jobs_of(
    batch: Batch,
    noise_std: NoiseStd,
    noise_model: GivenModel,
    remove_outliers: bool,
    data_range: DataRange,
    progress: Progress,
    mosaic: bool | None = False,
) -> Iterator[Job]:
    """Each image with the model of its noise, which is estimated if none is given.

    A mosaic comes as its planes.
    """
    checks.flag("remove_outliers", remove_outliers)
    models = _given_models(batch.pixels, noise_std, noise_model)
    is_stated = noise_std is not None or isinstance(noise_model, SensorNoise)
    dtype = batch.original.dtype
    ranges = _given_ranges(implied_range(dtype, dtype) if data_range is None else data_range, batch)
    for i, (image, given) in enumerate(zip(batch.pixels, models, strict=True)):
        has_planes = is_mosaic(image[None], mosaic)
        model = given or model_of(image[None], remove_outliers, has_planes)
        if has_planes:
            image, model = packed(image), for_planes(model)
        if remove_outliers and model.outliers:
            image = without_outliers(image)
        bounds = Bounds(*checks.bounds(image))
        if not _is_ordinary(bounds, ranges[i]):
            bounds = usual_bounds(image)
        peak = apparent_range(image, bounds, ranges[i]) if data_range is None else ranges[i]
        least = torch.finfo(image.dtype).eps if given else _NEGLIGIBLE
        negligible = least * (min(peak, bounds.span) or peak)
        advance = part_of(progress, i, len(models))
        yield Job(i, image, model, is_stated, negligible, peak, bounds.low < 0, advance)


def _given_ranges(data_range: DataRange, batch: Batch) -> list[float]:
    """One for each image. Channels are denoised together, so theirs become a root mean square."""
    on_the_host = torch.empty((), device=_HOST).expand(batch.original.shape)
    ranges = given_range(data_range, on_the_host, dims=batch.pixels.dim() - 2)
    if isinstance(ranges, Tensor) and ranges.dim() == 2:
        ranges = ranges.square().mean(1).sqrt()
    return listed("data_range", ranges, batch, zero=False)


def listed(name: str, value: object, batch: Batch, zero: bool) -> list[float]:
    """A number for each image, on the host."""
    values = checks.per_image(name, value, len(batch.pixels), _HOST, zero=zero)
    numbers = values.tolist() if isinstance(values, Tensor) else [values] * len(batch.pixels)
    return [checks.number(name, each, zero=zero) for each in numbers]


def _given_models(
    images: Tensor, noise_std: NoiseStd, model: GivenModel
) -> Sequence[NoiseModel | None]:
    count, channels = images.shape[:2]
    if not isinstance(model, GivenModel):
        raise TypeError(
            f"noise_model must be a NoiseModel, a SensorNoise or None, got {type(model).__name__}"
        )
    if model is not None and noise_std is not None:
        raise ValueError("pass noise_std or noise_model, not both")
    if isinstance(model, SensorNoise):
        return [model.model_for(image) for image in images]
    if model is not None and len(model.std) != channels:
        raise ValueError(f"noise_model has {len(model.std)} channels, but image has {channels}")
    if noise_std is None:
        return [model] * count
    return [white_noise(levels) for levels in _levels(noise_std, count, channels).tolist()]


def _levels(noise_std: object, count: int, channels: int) -> Tensor:
    """As `(N, C)`. A flat list that could be either is one for each image."""
    rows = noise_std.tolist() if hasattr(noise_std, "tolist") else noise_std
    table = np.array(rows, dtype=object)
    values = [checks.number("noise_std", each, zero=True) for each in table.flatten()]
    levels = torch.tensor(values, dtype=torch.float64, device="cpu")
    shape = table.shape
    if table.size == 1 or shape[:1] == (table.size,) == (count,):
        return levels[:, None].expand(count, channels)
    if table.size == channels == max(shape):
        return levels.expand(count, channels)
    if shape[:2] == (count, channels) and table.size == count * channels:
        return levels.view(count, channels)
    raise ValueError(
        f"noise_std must be a number, one per image ({count}), one per channel ({channels}) or "
        f"of shape ({count}, {channels}), got shape {shape}"
    )


def _is_ordinary(bounds: Bounds, peak: float) -> bool:
    """Whether values within these bounds are on the scale of that range."""
    return bounds.span <= FAR_ABOVE * peak and max(-bounds.low, bounds.high) >= FAR_BELOW * peak


def apparent_range(image: Tensor, bounds: Bounds, assumed: float) -> float:
    """The range that the dtype implies, or for an image on quite another scale, its own."""
    if _is_ordinary(bounds, assumed) or bounds.span == 0:
        return assumed
    usual = image.clamp(bounds.low, bounds.high)
    low, high = checks.bounds(block_mean(usual[None], 4, image.dtype))  # noise overshoots the range
    peak = max(high, 0) - min(low, 0) or assumed
    # The brightest spot of a picture falls somewhat short of a customary range.
    customary = (255.0, 4095.0, 65535.0, 10.0 ** round(math.log10(peak) + 0.2))
    return next((each for each in customary if 0.4 * each <= peak <= 1.15 * each), peak)


# Whether a volume is better denoised whole or slice by slice.
#
# Denoising in 3-D takes neighbours along all axes to be about equally alike. A scan with thick
# slices, or a film, changes much faster along one axis, and would be smeared along it.

_THINNEST = 3  # slices that make a volume
_CHANCE = 0.1  # of the noise's variance: changes below it cannot be measured


def by_slices_if_uneven(method: Callable[[Job], Tensor], most: float, job: Job) -> Tensor:
    """`most` is how many times the others' power the changes along one axis may have."""
    axis = _axis_apart(job, most) if job.image.dim() == 4 else None
    if axis is None:
        return method(job)
    slices = job.image.unbind(axis)
    results = [
        method(job._replace(image=each, progress=part_of(job.progress, index, len(slices))))
        for index, each in enumerate(slices)
    ]
    return torch.stack(results, axis)


def _axis_apart(job: Job, most: float) -> int | None:
    axes = (1, 2, 3)
    thinnest = min(axes, key=job.image.size)
    if job.image.size(thinnest) < _THINNEST:
        return thinnest
    std = job.noise_std()
    changes = torch.stack([job.image.diff(dim=axis).div_(std).square_().mean() for axis in axes])
    # Each difference holds the noise of two voxels.
    powers = [max(change - 2, 0) + _CHANCE for change in changes.tolist()]
    largest = max(powers)
    return axes[powers.index(largest)] if largest > most * median(powers) else None
