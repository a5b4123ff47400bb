"""Turn an image into planes whose noise is about 1 everywhere and independent, and back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.restore.channels import mixed
from mssim_torch.restore.noise.model import (
    NoiseModel,
    felt_covariance,
    pixel_covariance,
    variances_at,
)
from mssim_torch.restore.patches import dct_matrix

_TABLE = 512  # entries of the transform and of its inverse
_SPECKLE_TABLE = 8192  # its transform is a logarithm, which bends sharply in the dark
_FEW_PHOTONS = 2.0  # Anscombe has 3/8; more keeps the darkest pixels from dominating
_DARK = 0.1  # the share of the range of brightness in which photons are few
_LEAST_SPECKLE = 0.38  # seven looks. Gaussian noise of that contrast would have negative values.
_EVEN = 1.02  # a level that varies by less is taken as constant
_EMPTY = 1e-4  # of the strongest axis's variance


class _Curves(NamedTuple):
    """For each channel, a function that is linear between evenly spaced points and beyond them."""

    start: np.ndarray  # (C,)
    spacing: np.ndarray
    values: np.ndarray  # (C, points)

    def __call__(self, planes: Tensor) -> Tensor:
        result = torch.empty_like(planes)
        for plane, out, start, spacing, values in zip(planes, result, *self, strict=True):
            table, rises = (plane.new_tensor(each) for each in (values, np.diff(values)))
            place = (plane - start).div_(spacing).flatten()
            index = place.clamp(0, len(rises) - 1).int()
            place.sub_(index).mul_(rises.index_select(0, index)).add_(table.index_select(0, index))
            out.copy_(place.view_as(out))
        return result


def _curves(places: np.ndarray, values: np.ndarray) -> _Curves:
    even = np.linspace(places[:, 0], places[:, -1], places.shape[1], axis=1)
    table = np.stack([np.interp(*each) for each in zip(even, places, values, strict=True)])
    return _Curves(even[:, 0], even[:, 1] - even[:, 0], table)


def _stabilisers(model: NoiseModel, is_signed: bool) -> tuple[_Curves, _Curves]:
    """f = ∫ dx / σ(x), and the inverse of x → E f(x + noise), which unlike f's has no bias."""
    brightness, std = model.brightness.numpy(), model.std.numpy()
    speckle = 0.0 if is_signed else speckle_contrast(model)
    margin = 4 * std.max(1) + np.ptp(brightness, axis=1) / 100
    entries = _SPECKLE_TABLE if speckle else _TABLE
    x = np.linspace(brightness[:, 0] - margin, brightness[:, -1] + margin, entries, axis=1)
    variance = variances_at(x, model)
    # What one photon adds to a pixel is the slope of the variance. It matters in the dark, but a
    # transform that is steep there would blow up the noise of negative values.
    photon = (std[:, -1] ** 2 - std[:, 0] ** 2).clip(0) / (x[:, -1] - x[:, 0])
    if not is_signed:
        photon = 0 * photon if speckle else np.minimum(photon, _slope_in_the_dark(model))
    felt = np.sqrt(variance + _FEW_PHOTONS * photon[:, None] ** 2)  # with Anscombe's term
    steps = np.diff(x) * 2 / (felt[:, 1:] + felt[:, :-1])
    forward = _curves(x, np.pad(steps.cumsum(1), ((0, 0), (1, 0))))

    draws, shares = np.polynomial.hermite_e.hermegauss(9)
    if speckle:  # a gamma distribution's, by the approximation of Wilson and Hilferty
        draws = ((1 - speckle**2 / 9 + speckle * draws / 3) ** 3 - 1) / speckle
    noisy = x[..., None] + np.sqrt(variance)[..., None] * draws
    expected = forward(torch.from_numpy(noisy)).numpy() @ (shares / shares.sum())
    return forward, _curves(np.maximum.accumulate(expected, 1), x)


def _slope_in_the_dark(model: NoiseModel) -> np.ndarray:
    """Of each channel's variance against its brightness."""
    brightness = model.brightness.numpy()
    dark = _DARK * np.ptp(brightness, axis=1).clip(1e-30)
    rise = (
        variances_at((brightness[:, 0] + dark)[:, None], model)[:, 0] - model.std[:, 0].numpy() ** 2
    )
    return rise.clip(0) / dark


def speckle_contrast(model: NoiseModel) -> float:
    """σ over brightness, if that is about the same at all levels and large. Otherwise 0.

    Where no value is negative, such noise is far from Gaussian: it is skewed, as speckle is.
    """
    brightness = model.brightness.numpy()
    if brightness[:, 0].any():
        return 0.0
    places = brightness[:, -1:] * np.array([0.05, 0.15, 0.4])
    ratios = np.sqrt(variances_at(places, model)) / places
    contrast = float(np.median(ratios))
    is_speckle = _LEAST_SPECKLE < contrast < 1.2 and ratios.max() < 1.6 * ratios.min()
    return contrast if is_speckle else 0.0


class Whitening:
    """For `(C, ...)` images. What has no noise, such as the colour of a grey photograph, is kept.

    Attributes:
        spectrum: of the noise in the planes.
        level: the σ of white noise that would be as harmful, in the image's units.
        coarseness: `level` against the σ of a pixel, which is 1 for white noise.
        unevenness: the noisiest channel's level against that of the least noisy.
    """

    def __init__(
        self,
        model: NoiseModel,
        negligible: float,
        opponent: bool,
        coarse: float,
        is_signed: bool = True,
    ) -> None:
        """With `opponent` the first plane is brightness, and the others colour differences.

        `is_signed` says whether the image has negative values.
        """
        is_noisy = model.std.amax(1) > negligible
        std = model.std.clamp_min(model.std.amax(1, True) / 100).where(is_noisy[:, None], 1)
        typical = std.square().mean(1).sqrt()
        self.unevenness = float(typical[is_noisy].max() / typical[is_noisy].min())
        spectrum = model.spectrum * (is_noisy[:, None] & is_noisy)
        felt = felt_covariance(spectrum, coarse)
        self.level = float((felt.diagonal() * typical**2).mean().sqrt())
        pixel = (pixel_covariance(spectrum).diagonal() * typical**2).mean().sqrt()
        self.coarseness = self.level / float(pixel) if pixel else 1.0
        powers, axes = torch.linalg.eigh(felt)
        kept = powers > _EMPTY * powers[-1].clamp_min(1e-12)
        roots = powers[kept].sqrt()
        axes = axes[:, kept]
        turn = axes if kept.all() else torch.eye(len(roots), dtype=axes.dtype, device="cpu")
        mixing = turn @ (axes / roots).T
        unmixing = (axes * roots) @ turn.T
        if opponent and len(roots) > 1:
            turn = _with_first_axis(mixing @ (1 / typical))
            mixing = turn @ mixing
            unmixing = unmixing @ turn.T
        self.spectrum = mixing @ spectrum @ mixing.T
        self._curves = None
        if (std.amax(1) > _EVEN * std.amin(1)).any():
            self._curves = _stabilisers(replace(model, std=std), is_signed)
        else:
            mixing = mixing / typical
            unmixing = typical[:, None] * unmixing
        self._mixing, self._unmixing = mixing, unmixing

    def planes(self, image: Tensor) -> Tensor:
        return mixed(self._mixing, self._curves[0](image) if self._curves else image)

    def image(self, planes: Tensor, noisy: Tensor) -> Tensor:
        """The image that denoised planes stand for."""
        result = mixed(self._unmixing, planes)
        if len(planes) < len(noisy):
            rest = torch.eye(len(noisy), device="cpu") - self._unmixing @ self._mixing
            result += mixed(rest, self._curves[0](noisy) if self._curves else noisy)
        return self._curves[1](result) if self._curves else result


def _with_first_axis(direction: Tensor) -> Tensor:
    """An orthogonal matrix with that first row: the DCT, if the direction's entries are equal."""
    waves = dct_matrix(len(direction), direction)
    q, r = torch.linalg.qr(torch.cat([direction[None], waves[1:]]).T)
    return (q * torch.where(r.diagonal() < 0, -1, 1)).T
