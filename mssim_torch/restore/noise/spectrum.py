"""The spectrum of noise that is alike in all directions, and what it means for a patch.

A spectrum is a tensor `(bands, C, C)` on the CPU: the channels' covariance at each of FREQUENCIES,
scaled so that white noise has its own in every band. Between them it is interpolated. In a volume
it describes each slice, and the slices' noise is taken to be independent.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

FREQUENCIES = (0.04, 0.07, 0.11, 0.17, 0.25, 0.37, 0.55)  # cycles a pixel
_PERIOD = 128  # far beyond any lag that is asked for


def white(channels: int) -> Tensor:
    return torch.eye(channels, dtype=torch.float64, device="cpu").expand(len(FREQUENCIES), -1, -1)


def band_shares(down: np.ndarray, across: np.ndarray) -> Tensor:
    """How much each band counts at these frequencies, as `(bands, rows, columns)`."""
    radius = np.hypot(down[:, None], across)
    shares = [np.interp(radius, FREQUENCIES, each) for each in np.eye(len(FREQUENCIES))]
    return torch.from_numpy(np.stack(shares))


@cache
def _autocovariances(scale: int) -> Tensor:
    """Of each band, after `scale` times taking twice the mean of 2×2, which keeps white white."""
    if scale == 0:
        return torch.fft.ifft2(band_shares(*[np.fft.fftfreq(_PERIOD)] * 2)).real
    lags = _autocovariances(scale - 1)
    for axis in (1, 2):
        lags = lags + (lags.roll(1, axis) + lags.roll(-1, axis)) / 2
    return lags[:, ::2, ::2]


def pixel_shares() -> Tensor:
    """How much of a pixel's variance each band makes up, if the noise is white."""
    return _autocovariances(0)[:, 0, 0]


def pixel_covariance(spectrum: Tensor, scale: int = 0) -> Tensor:
    return torch.tensordot(_autocovariances(scale)[:, 0, 0], spectrum, 1)


def felt_covariance(spectrum: Tensor, coarse: float) -> Tensor:
    """What a method made for white noise should assume: more than a pixel's, if noise is coarse.

    It is the covariance `coarse` halvings on, interpolated.
    """
    whole = int(coarse)
    return pixel_covariance(spectrum, whole).lerp(pixel_covariance(spectrum, whole + 1), coarse % 1)


def powers_at(spectrum: Tensor, down: np.ndarray, across: np.ndarray) -> Tensor:
    """Each channel's own power at these frequencies, as `(C, rows, columns)`."""
    return torch.tensordot(spectrum.diagonal(0, 1, 2).T, band_shares(down, across), 1)


def patch_covariance(spectrum: Tensor, side: int, scale: int, dims: int = 2) -> Tensor:
    """Between the values of a patch of shape `(C, side, side)`, or with 3 `dims` of a cube."""
    steps = torch.arange(side, device="cpu")
    lag = steps[:, None] - steps
    lags = _autocovariances(scale)[:, lag[:, None, :, None], lag[None, :, None, :]]
    slices = torch.eye(side ** (dims - 2), dtype=torch.float64, device="cpu")
    size = spectrum.shape[1] * side**dims
    return torch.einsum("bcd,yz,bijkl->cyijdzkl", spectrum, slices, lags).reshape(size, size)
