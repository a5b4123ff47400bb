"""A description of an image's noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from mssim_torch.functional import checks

# The spectrum of noise that is alike in all directions, and what it means for a patch.
#
# A spectrum is a tensor `(bands, C, C)` on the CPU: the channels' covariance at each of
# FREQUENCIES, scaled so that white noise has its own in every band. Between them it is
# interpolated. In a volume it describes each slice, and the slices' noise is taken to be
# independent.

FREQUENCIES = (0.04, 0.07, 0.11, 0.17, 0.25, 0.37, 0.55)  # cycles a pixel
RISING = 1.5  # a σ that grows by this from dark to light is plainly not even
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


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Noise as `estimate_noise_model` finds it, in float64 on the CPU and in the image's units.

    Attributes:
        brightness: `(C, K)`, rising. The variance is linear between these levels and constant
            beyond them.
        std: `(C, K)`, the noise's standard deviation at each.
        spectrum: `(bands, C, C)`, the covariance of the channels at each of `frequencies`, for
            noise divided by `std`. White, independent noise has the identity in every band.
        outliers: the share of the values that are hot pixels or salt and pepper. Unless it is 0, a
            denoiser first looks for such pixels and replaces them.
        doubtful: whether noise and fine detail looked alike, so that the level may be well off.
    """

    brightness: Tensor
    std: Tensor
    spectrum: Tensor
    # The defaults also serve models that were pickled without these.
    outliers: float = 0.0
    doubtful: bool = False

    def __post_init__(self) -> None:
        """Check the fields, and keep the tensors as float64 on the CPU."""
        if checks.number("outliers", self.outliers, zero=True) > 1:
            raise ValueError(f"outliers must be a share from 0 to 1, got {self.outliers!r}")
        checks.flag("doubtful", self.doubtful)
        for name in ("brightness", "std", "spectrum"):
            checks.real_tensor(name, value := getattr(self, name))
            checks.finite(name, value)
            object.__setattr__(self, name, value.detach().cpu().double())
        shapes = [tuple(t.shape) for t in (self.brightness, self.std, self.spectrum)]
        channels = shapes[0][:1]
        if (
            len(shapes[0]) != 2
            or 0 in shapes[0]
            or shapes[1:] != [shapes[0], (len(FREQUENCIES), *channels * 2)]
        ):
            raise ValueError(
                f"brightness and std must be (C, K) and spectrum ({len(FREQUENCIES)}, C, C), "
                f"got {', '.join(map(str, shapes))}"
            )
        if (self.std < 0).any() or (self.brightness.diff() < 0).any():
            raise ValueError("std must not be negative and brightness must rise")
        powers = torch.linalg.eigvalsh(self.spectrum)
        if powers.min() < -1e-6 * powers.max() or not self.spectrum.allclose(
            self.spectrum.mT, atol=1e-6
        ):
            raise ValueError("spectrum must hold covariances: symmetric, with no negative power")

    @property
    def frequencies(self) -> tuple[float, ...]:
        """Those of the spectrum's bands, in cycles a pixel."""
        return FREQUENCIES

    @property
    def correlation(self) -> Tensor:
        """`(C, C)`, between the channels of one pixel."""
        return pixel_covariance(self.spectrum)

    def scaled(self, factor: float) -> "NoiseModel":
        """The same noise, `factor` times as strong."""
        factor = checks.number("factor", factor, zero=True)
        return replace(self, std=factor * self.std, outliers=self.outliers if factor else 0.0)

    def __str__(self) -> str:
        parts = [self._described()]
        if self.outliers:
            parts.append(f"outliers in {100 * self.outliers:.2g}% of the values")
        return ", ".join(parts) + (" (doubtful)" if self.doubtful else "")

    def _described(self) -> str:
        if not self.std.any():
            return "no noise"
        parts = [f"noise of σ {_span(self.std[:, 0], self.std[:, -1])}"]
        if (channels := len(self.std)) > 1:
            mean = (self.correlation.sum() - self.correlation.trace()) / (channels**2 - channels)
            parts.append(f"channels correlated by {mean:.2f}")
        power = self.spectrum.diagonal(0, 1, 2).sum(1)
        ratio = float((power[0] / power[-1].clamp_min(1e-12)).sqrt())
        parts.append("white" if 0.8 < ratio < 1.25 else f"{ratio:.1f} times as strong when coarse")
        return ", ".join(parts)


def variances_at(places: np.ndarray, model: NoiseModel) -> np.ndarray:
    """The noise's, at `(C, places)` brightnesses."""
    curves = zip(places, model.brightness.numpy(), model.std.square().numpy(), strict=True)
    return np.stack([np.interp(*each) for each in curves])


def _span(dark: Tensor, bright: Tensor) -> str:
    low, high = (f"{float(each.square().mean().sqrt()):.3g}" for each in (dark, bright))
    return low if low == high else f"{low} in the dark to {high} in the light"


def white_noise(levels: Sequence[float]) -> NoiseModel:
    std = torch.tensor(levels, dtype=torch.float64, device="cpu")[:, None]
    return NoiseModel(torch.zeros_like(std), std, white(len(std)))


@dataclass(frozen=True)
class SensorNoise:
    r"""The white noise of a linear sensor, which every restorer takes as its `noise_model`.

    .. math:: \sigma^2 = \text{gain} \cdot (\text{value} - \text{black level}) + \text{read noise}^2

    Args:
        gain: what one photon adds to a pixel, in the image's units.
        read_noise: the σ in the dark, in the image's units.
        black_level: the value of no light.

    Example:
        >>> sensor = SensorNoise(gain=2.0, read_noise=3.0, black_level=100)
        >>> sensor.model_for(torch.full((1, 8, 8), 108.0)).std.tolist()
        [[3.0, 5.0]]
    """

    gain: float
    read_noise: float = 0.0
    black_level: float = 0.0

    def __post_init__(self) -> None:
        for name in ("gain", "read_noise", "black_level"):
            checks.number(name, getattr(self, name), zero=True)

    def model_for(self, image: Tensor) -> NoiseModel:
        """For the channels of `image`, `(C, ...)`, up to its brightest value."""
        _, high = checks.bounds(image)
        ends = 0.0, max(high - self.black_level, self.gain)
        light = torch.tensor(ends, dtype=torch.float64, device="cpu").expand(len(image), -1)
        std = (self.gain * light + self.read_noise**2).sqrt()
        return NoiseModel(self.black_level + light, std, white(len(image)))


GivenModel = NoiseModel | SensorNoise | None
