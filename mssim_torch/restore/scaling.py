"""How both denoisers bring each image to the units of its noise, and back."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mssim_torch.functional.checks import DataRange
from mssim_torch.functional.units import FAR_ABOVE, FAR_BELOW, implied_range
from mssim_torch.kernels.pyramid import block_mean
from mssim_torch.restore.images import Progress, as_batch, full_precision, part_of
from mssim_torch.restore.noise import noise_level

NoiseStd = float | Sequence[float] | Tensor | None
Denoiser = Callable[[Tensor, float, Progress], Tensor]

_NEGLIGIBLE = 1e-5  # of the range: less than a step of 16 bits


@full_precision
def denoise_each(
    image: Tensor, noise_std: NoiseStd, data_range: DataRange, method: Denoiser, progress: Progress
) -> Tensor:
    """Give `method` each image in units of its noise, and that noise as a share of the range."""
    batch = as_batch("image", image)
    result = batch.pixels.clone()
    if data_range is None:
        assumed = implied_range(image.dtype, image.dtype)
        ranges = [_apparent_range(pixels, assumed) for pixels in result]
    else:
        ranges = batch.ranges(data_range).flatten().tolist()
    given = None if noise_std is None else batch.per_image("noise_std", noise_std).flatten()
    for i, (pixels, peak) in enumerate(zip(result, ranges, strict=True)):
        level = noise_level(pixels) if given is None else float(given[i])
        low, high = _bounds(pixels)
        least = _NEGLIGIBLE if given is None else torch.finfo(pixels.dtype).eps
        if level > least * (min(peak, high - low) or peak):
            share, advance = max(level / peak, _NEGLIGIBLE), part_of(progress, i, len(result))
            torch.mul(method(pixels.div_(level)[None], share, advance)[0], level, out=pixels)
    return batch.like_original(result)


def _bounds(values: Tensor) -> list[float]:
    return torch.stack(values.aminmax()).tolist()


def _apparent_range(image: Tensor, assumed: float) -> float:
    """The range that the dtype implies, or for an image on quite another scale, its own."""
    low, high = _bounds(image)
    is_ordinary = high - low <= FAR_ABOVE * assumed and max(-low, high) >= FAR_BELOW * assumed
    if is_ordinary or low == high:
        return assumed
    low, high = _bounds(block_mean(image[None], 4, image.dtype))  # noise overshoots the range
    peak = max(high, 0) - min(low, 0) or assumed
    # The brightest spot of a picture falls somewhat short of a customary range.
    customary = (255.0, 4095.0, 65535.0, 10.0 ** round(math.log10(peak) + 0.2))
    return next((each for each in customary if 0.4 * each <= peak <= 1.15 * each), peak)
