"""The level of white Gaussian noise, from the noisy image alone."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mssim_torch.functional.checks import DataRange
from mssim_torch.restore.images import Progress, as_batch, full_precision, part_of

NoiseStd = float | Sequence[float] | Tensor | None
Denoiser = Callable[[Tensor, float, Progress], Tensor]

_PATCH, _MOST_PATCHES, _ROUNDS = 7, 80_000, 3
_NEGLIGIBLE = 1e-5  # of the range: less than a step of 16 bits


def estimate_noise(image: Tensor) -> Tensor:
    """The noise's standard deviation in the image's units: `(N,)` for a batch, else a scalar.

    Patches of a clean image lie near a subspace, so the smallest eigenvalues of their covariance
    are the noise's own. They are those whose mean equals their median (Chen, Zhu and Heng 2015).

    Example:
        >>> round(estimate_noise(0.5 + 0.1 * torch.randn(128, 128)).item(), 2)
        0.1
    """
    pixels = as_batch("image", image).pixels
    levels = pixels.new_tensor([_level(each) for each in pixels])
    return levels if image.dim() == 4 else levels[0]


@full_precision
def denoise_each(
    image: Tensor, noise_std: NoiseStd, data_range: DataRange, method: Denoiser, progress: Progress
) -> Tensor:
    """Give `method` each image in units of its noise, and that noise as a share of the range."""
    batch = as_batch("image", image)
    ranges, result = batch.ranges(data_range).flatten().tolist(), batch.pixels.clone()
    given = (
        None if noise_std is None else batch.per_image("noise_std", noise_std).flatten().tolist()
    )
    for i, (pixels, peak) in enumerate(zip(result, ranges, strict=True)):
        level = _level(pixels) if given is None else given[i]
        if level > _NEGLIGIBLE * peak:
            torch.mul(
                method(pixels.div_(level)[None], level / peak, part_of(progress, i, len(result)))[
                    0
                ],
                level,
                out=pixels,
            )
    return batch.like_original(result)


def _level(image: Tensor) -> float:
    return math.sqrt(sum(map(_variance, image)) / len(image))


def _variance(plane: Tensor) -> float:
    # Small images take small patches, to have many more of them than dimensions.
    side = max(2, min(_PATCH, math.isqrt(plane.numel()) // 8))
    height, width = (min(side, length) for length in plane.shape)
    stride = math.isqrt(plane.numel() // _MOST_PATCHES) + 1
    patches = plane.unfold(0, height, stride).unfold(1, width, stride).reshape(-1, height * width)
    # Borders, fill and clipped highlights hold less than their share of the noise.
    low, high = patches.aminmax(dim=1)
    varied = high > low
    if varied.sum() <= max(height * width, len(patches) // 4):
        return 0.0
    unclipped, enough = varied & (low > low.min()) & (high < high.max()), 30 * height * width
    patches = patches[unclipped if unclipped.sum() >= enough else varied].cpu().double()
    variance, spreads = _noise_floor(patches), patches.var(1)
    # Texture raises the estimate, so leave out patches busier than that noise would make them.
    for _ in range(_ROUNDS):
        calm = spreads < variance * (1 + 4 * math.sqrt(2 / (height * width - 1)))
        if calm.sum() < max(enough, len(patches) // 20):
            break
        variance = min(variance, _noise_floor(patches[calm]))
    return variance


def _noise_floor(patches: Tensor) -> float:
    values = torch.linalg.eigvalsh(patches.T.cov()).clamp_min(0)
    for count in range(len(values), 0, -1):
        if values[:count].mean() <= values[:count].quantile(0.5):
            break
    return float(values[:count].mean())
