"""Degradations H for `restore_tv`. Each maps `(N, C, H, W)` images and is differentiable."""

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.kernels.pyramid import block_mean
from mssim_torch.kernels.smoothing import smooth
from mssim_torch.padding import border_of, padded


@dataclass(frozen=True)
class Blur:
    """Convolution over a repeated border: a Gaussian's σ in pixels, or an odd 2-D kernel.

    Example:
        >>> Blur(1.5)(torch.ones(1, 1, 8, 8)).shape
        torch.Size([1, 1, 8, 8])
    """

    kernel: float | Tensor

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Tensor):
            checks.number("kernel", self.kernel)
        elif self.kernel.dim() != 2 or any(side % 2 == 0 for side in self.kernel.shape):
            raise ValueError(f"kernel must be 2-D with odd sides, got {tuple(self.kernel.shape)}")

    def __call__(self, images: Tensor) -> Tensor:
        if images.dim() != 4:  # the last two axes are blurred, whatever comes before them
            return self(images.reshape(1, -1, *images.shape[-2:])).reshape(images.shape)
        if not isinstance(self.kernel, Tensor):
            return smooth(images, self.kernel, "eager")  # a solver differentiates it
        for axis, side in enumerate(self.kernel.shape, start=2):
            images = padded(images, axis, border_of("replicate", side // 2))
        weights = self.kernel.to(images).flip(0, 1).expand(images.shape[1], 1, -1, -1)
        return F.conv2d(images, weights, groups=images.shape[1])


@dataclass(frozen=True)
class Downsample:
    """The mean of each `factor` × `factor` block."""

    factor: int

    def __post_init__(self) -> None:
        checks.integer("factor", self.factor)

    def __call__(self, images: Tensor) -> Tensor:
        return F.avg_pool2d(images, self.factor)

    def first_guess(self, observed: Tensor) -> Tensor:
        return F.interpolate(observed, scale_factor=self.factor, mode="bicubic")


def fill_holes(images: Tensor, known: Tensor) -> Tensor:
    """Unknown pixels from the known ones around them, by a pyramid of weighted means."""
    return _fill(images.where(known, 0), known.to(images.dtype).expand_as(images))


def _fill(weighted: Tensor, weights: Tensor) -> Tensor:
    means = weighted / weights.clamp_min(1e-30)
    if weights.all() or max(weights.shape[2:]) == 1:
        return means
    coarse = _fill(block_mean(weighted, 2, means.dtype), block_mean(weights, 2, means.dtype))
    return means.where(weights > 0, F.interpolate(coarse, means.shape[2:], mode="bilinear"))
