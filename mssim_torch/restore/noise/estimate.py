"""A noise model from the noisy image alone.

A scene's power falls as the cube of the frequency, while noise levels off towards coarse scales.
That tells how much of a block is scene, and what to take off the calmest blocks' spectrum.
"""

import numpy as np
import torch
from torch import Tensor

from mssim_torch.restore.bounds import usual_bounds
from mssim_torch.restore.images import as_batch, full_precision
from mssim_torch.restore.noise import blocks as block_spectra
from mssim_torch.restore.noise.blocks import Blocks
from mssim_torch.restore.noise.levels import variance_curve
from mssim_torch.restore.noise.model import NoiseModel, white_noise
from mssim_torch.restore.noise.spectrum import FREQUENCIES, pixel_covariance
from mssim_torch.restore.noise.white import noise_level

_CUBES = np.array(FREQUENCIES) ** 3
_COARSE, _MIDDLE = 1, 3  # bands
_FEWEST_BLOCKS = 8
_MOST_BLUR = 3.0  # beyond it a block's leakage hides how fast the scene falls off
# Chosen on a part of the PolyU, CC and McMaster images; `benchmarks/real_noise.py` names it.
_CALM_SHARE = 0.08  # of the blocks, which give the spectrum
_BUSY = 0.1  # the coarse power, against the fine, at which a block's level counts half
_NOISE_GROWTH = 1.35  # the most that noise rises from the middle band to the next coarser
_SCENE_MARGIN = 2.2  # real scenes hold more fine detail than the cube law gives them
_LEVELLING = 0.6  # the most that a rise towards coarse scales may be of the one before
_NEARLY_WHITE = 0.15  # a rise in log power that is put down to the scene
_HIDDEN, _HIDDEN_COLOUR = 4.5, 3.5  # the power that compression hides, against what is seen
_FAINT = 0.04  # the σ, against white, of noise that compression hides half as much of
_WHITE, _EVEN = 1.25, 1.4  # ratios of power, over the three finest bands and over brightness
_COLOUR_CAP = 3.0  # a colour axis's noise, against the main axis's


@full_precision
def estimate_noise_model(image: Tensor) -> NoiseModel:
    """The noise's level against brightness, its correlation between channels, and its spectrum.

    A batch gives one model for all its images, as for a burst. Pass it to a denoiser as
    `noise_model`.

    Example:
        >>> model = estimate_noise_model(0.5 + 0.1 * torch.randn(128, 128))
        >>> round(model.std.mean().item(), 2)
        0.1
    """
    pixels = as_batch("image", image).pixels
    if len(pixels) == 0:
        raise ValueError(f"image must hold an image, got shape {tuple(image.shape)}")
    return model_of(pixels)


def model_of(images: Tensor, blur: float = 0.0) -> NoiseModel:
    """`blur` is the σ of a Gaussian that the scene, but not the noise, is known to have passed."""
    low, high = usual_bounds(images)
    images = images.clamp(low, high)  # what lies beyond then counts as clipped
    if low < high and min(images.shape[2:]) >= block_spectra.SIDE:
        blocks = block_spectra.blocks_of(images, high - low)
        if (~blocks.clipped).sum() >= max(len(blocks.clipped) // 4, _FEWEST_BLOCKS):
            blocks = Blocks(*(each[~blocks.clipped] for each in blocks))
        if len(blocks.clipped) >= max(images[:, 0].numel() ** 0.5 / 100, _FEWEST_BLOCKS):
            gain = np.exp(-((2 * np.pi * min(blur, _MOST_BLUR) * np.array(FREQUENCIES)) ** 2))
            return _fitted(blocks, low, high, gain / _CUBES)
    return white_noise([noise_level(planes) for planes in images.unbind(1)])


def _fitted(blocks: Blocks, low: float, high: float, law: np.ndarray) -> NoiseModel:
    """`law` is the shape of a scene's spectrum."""
    brightness = (blocks.brightness.numpy() - low) / (high - low)
    covariance = blocks.covariance.numpy()
    power = np.einsum("nhbcc->cnb", covariance)
    weighted = power * _CUBES
    fine, coarse = weighted[..., _MIDDLE:].mean(2), weighted[..., : _COARSE + 1].mean(2)
    trust = 1 / (1 + (coarse / (_BUSY * fine + 1e-30)) ** 2)
    # White noise is read from the finest bands, which need no guess at the scene.
    if is_white := _is_white(covariance):
        noise = power[..., -2:].mean(2)
    else:
        noise = np.maximum(fine - (_scene(power, law) * _CUBES)[..., _MIDDLE:].mean(2), fine / 4)
    curves = [variance_curve(*each) for each in zip(brightness.T, noise, trust, strict=True)]
    curves = [(x, _evened(v)) for x, v in curves] if is_white else curves
    levels, variances = (np.stack(each) for each in zip(*curves, strict=True))

    std = np.sqrt([np.interp(x, *curve) for x, curve in zip(brightness.T, curves, strict=True)]).T
    relative = covariance / (std[:, :, None] * std[:, None])[:, None, None]
    calm = _calmest(relative)
    if is_white:
        spectrum = torch.from_numpy(np.repeat(calm[-2:].mean(0, keepdims=True), len(calm), 0))
    else:
        shares = pixel_covariance(torch.from_numpy(calm)).diagonal().numpy()
        seen = (std**2).mean(0) @ shares / len(power)
        faintness = 1 / (1 + seen * ((high - low) / (_FAINT * max(high, -low, high - low))) ** 2)
        spectrum = torch.from_numpy(_without_scene(calm, law, faintness))
    # Let `std` be that of a pixel.
    total = pixel_covariance(spectrum).diagonal().sqrt()
    divisor = total.where(total > 0, 1)
    return NoiseModel(
        brightness=torch.from_numpy(low + (high - low) * levels),
        std=torch.from_numpy(variances).sqrt() * total[:, None] * (high - low),
        spectrum=spectrum / (divisor[:, None] * divisor),
    )


def _is_white(covariance: np.ndarray) -> bool:
    power = np.einsum("bcc->cb", _calmest(covariance))
    middle, finest = power[:, -3], power[:, -2:].mean(1)
    return bool(((middle <= _WHITE * finest) & (finest <= _WHITE * middle)).all())


def _evened(variances: np.ndarray) -> np.ndarray:
    """A curve that varies no more than texture makes it is constant. Its ends are extrapolated."""
    is_even = variances[1:-1].max() < _EVEN * variances[1:-1].min()
    return np.full_like(variances, variances.mean()) if is_even else variances


def _calmest(covariance: np.ndarray) -> np.ndarray:
    """The mean over calm blocks. Each half is chosen by the other, or chance would bias it low."""
    power = np.einsum("nhbcc->nhb", covariance)[..., :-2]
    activity = (power / (np.quantile(power, 0.2, axis=(0, 1)) + 1e-30))[..., 1:].mean(2)
    calm = activity.argsort(0)[: max(int(_CALM_SHARE * len(power)), _FEWEST_BLOCKS)]
    return np.concatenate([covariance[calm[:, 1], 0], covariance[calm[:, 0], 1]]).mean(0)


def _without_scene(spectrum: np.ndarray, law: np.ndarray, faintness: float) -> np.ndarray:
    """Noise is taken to be independent along the axes of its fine covariance, such as luma."""
    axes = np.linalg.eigh(np.tensordot(_CUBES[_MIDDLE:], spectrum[_MIDDLE:], 1))[1]
    measured = np.einsum("ca,bcd,da->ab", axes, spectrum, axes).clip(0)
    noise = np.stack([_levelled(each, law) for each in measured])
    main = noise[-1]
    # Compression wipes out more of a faint noise in calm blocks than elsewhere, and most in colour.
    compressed = faintness * (1 - main[-1] / (main[_MIDDLE] + 1e-30)) ** 4
    # Colour noise can be as coarse as a scene, but is seldom stronger than the main axis's.
    rising = np.minimum.accumulate(measured[:-1], 1)
    colour = np.minimum(rising * (1 + _HIDDEN_COLOUR * compressed), _COLOUR_CAP * main)
    noise[:-1] = np.maximum(noise[:-1], colour)
    return np.einsum("ca,ab,da->bcd", axes, noise * (1 + _HIDDEN * compressed), axes)


def _levelled(power: np.ndarray, law: np.ndarray) -> np.ndarray:
    """The noise in one axis's spectrum: it rises towards coarse scales, and ever more slowly."""
    rest = np.maximum(power - _scene(power, law), power[-1] / 4 + 1e-30)[::-1]
    rises = np.diff(np.log(np.maximum.accumulate(rest)))
    rises = (rises - _NEARLY_WHITE * np.exp(-rises)).clip(0)
    for band in range(len(power) - 1 - _MIDDLE, len(rises)):
        rises[band] = min(rises[band], _LEVELLING * rises[band - 1])
    return rest[0] * np.exp(np.append(0, rises.cumsum()))[::-1]


def _scene(power: np.ndarray, law: np.ndarray) -> np.ndarray:
    """The scene's part of spectra, from coarse bands that are stronger than noise would be."""
    bands, growth = np.array([_COARSE, _COARSE + 1]), np.array([_NOISE_GROWTH**1.4, _NOISE_GROWTH])
    excess = power[..., bands] - growth * power[..., _MIDDLE, None]
    strength = (excess / (law[bands] - growth * law[_MIDDLE])).max(-1, keepdims=True)
    return _SCENE_MARGIN * strength.clip(0) * law
