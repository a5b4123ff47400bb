"""Pooling weights (Bruni, Vitulano and Wang): 1 - the correlation of luminance and contrast."""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels import backends
from mssim_torch.kernels.modes import is_plain
from mssim_torch.window import mirrored

# For images divided by their range. Each only matters where the paper's formula is 0 / 0.
DARKEST = 1e-3  # the least luminance that contrast is divided by
SOFTNESS = 1e-6  # σ is sqrt(variance + SOFTNESS²) - SOFTNESS, whose slope at 0 is finite
FLATNESS = 1e-10  # added to both norms, so that a flat patch has correlation 0
LEAST_WEIGHT = 1e-6  # weights that all vanish then give the plain mean


class Pooling(NamedTuple):
    centred: bool  # Pearson's correlation, or else the cosine
    block: int
    samples: int  # along each side of a patch
    step: int

    def reach(self) -> int:
        """The pixels that one weight reads along an axis, less one."""
        return (self.samples - 1) * self.step + self.block - 1

    def before(self) -> int:
        return (self.reach() + 1) // 2


def pooling_weights(
    images: Tensor, data_range: float | Tensor, pooling: Pooling, dtype: torch.dtype, backend: str
) -> Tensor:
    """A weight for each pixel of `(N, C, H, W)` images. Sums that cancel are taken in float64."""
    differentiable = images.requires_grad and torch.is_grad_enabled()
    fusable = images.is_cpu and backend in ("auto", "numba") and images.numel() > 0
    if fusable and not differentiable and is_plain(images) and backends.has_numba():
        from mssim_torch.kernels.cpu.pooling import fused_weights

        return fused_weights(images, data_range, pooling, dtype)

    pixels = images.to(torch.float32 if images.is_mps else torch.float64)
    pixels = pixels / (
        data_range.view(-1, 1, 1, 1) if isinstance(data_range, Tensor) else data_range
    )
    for axis in (2, 3):
        positions = torch.arange(pixels.shape[axis] + pooling.reach(), device=pixels.device)
        pixels = mirrored(pixels, axis, positions - pooling.before())
    mean, square = _box_mean(torch.stack([pixels, pixels * pixels]), pooling.block, 1)
    deviation = ((square - mean * mean).clamp_min(0) + SOFTNESS**2).sqrt() - SOFTNESS
    lum = mean.abs()
    con = deviation / lum.clamp_min(DARKEST)
    products = [lum * lum, con * con, lum * con, *([lum, con] if pooling.centred else [])]
    ll, cc, lc, *means = _box_mean(torch.stack(products), pooling.samples, pooling.step)
    if means:
        ll, cc, lc = ll - means[0] ** 2, cc - means[1] ** 2, lc - means[0] * means[1]
    correlation = lc * ((ll.clamp_min(0) + FLATNESS) * (cc.clamp_min(0) + FLATNESS)).rsqrt()
    return (1 - correlation).clamp_min(LEAST_WEIGHT).to(dtype)


def _box_mean(values: Tensor, count: int, step: int) -> Tensor:
    """The mean of count × count values that lie `step` apart."""
    for axis in (-2, -1):
        remaining, stride = count, step
        while remaining % 2 == 0:  # doubling takes 3 additions where 7 would do the same
            length = values.shape[axis] - stride
            values = values.narrow(axis, 0, length) + values.narrow(axis, stride, length)
            remaining, stride = remaining // 2, 2 * stride
        length = values.shape[axis] - (remaining - 1) * stride
        parts = [values.narrow(axis, i * stride, length) for i in range(remaining)]
        values = sum(parts[1:], parts[0])
    return values / count**2
