"""Random scenes with simulated noise of every kind that the estimate is meant to read."""

import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image

from training import scenes
from training.scenes import as_planes, blurred, log_uniform

STEP = 1 / 255
VarianceCurve = Callable[[np.ndarray], np.ndarray]  # of the brightness, up to a factor


class Example(NamedTuple):
    clean: np.ndarray  # (C, H, W)
    noisy: np.ndarray
    noise: np.ndarray  # before any clipping
    curve: VarianceCurve | None = None  # None if the level is the same everywhere
    is_white: bool = True
    is_processed: bool = False  # by a camera, which leaves more noise at edges than elsewhere


def _scene(random: Generator, side: int) -> np.ndarray:
    if random.random() < 0.33:
        planes = scenes.drawn(random, side)
    else:
        planes = scenes.photograph(random, side)
        planes = _with_grain(random, planes) if random.random() < 0.55 else planes
    if random.random() < 0.12:
        planes = scenes.on_a_slide(random, planes)
    if random.random() < 0.1:
        planes = blurred(planes, random.uniform(0.5, 2.5))
    if random.random() < 0.12:
        planes = _through_jpeg(random, planes, random.integers(60, 96))
    return _grey_or_colour(random, planes, grey=0.45)


def _with_grain(random: Generator, planes: np.ndarray) -> np.ndarray:
    """Grain that is part of the picture: that of film, or detail as fine as a pixel."""
    detail = np.median(np.abs(planes - blurred(planes, 1.5)))
    level = log_uniform(random, 0.6, 4.5) * STEP
    level = min(max(level, log_uniform(random, 0.1, 0.9) * detail), 13 * STEP)
    draws = _draws(random, planes.shape, random.uniform(0.25, 0.65))
    grain = level * _mixed_channels(draws, random.random())
    return (planes + grain).clip(0, 1)


def _grey_or_colour(random: Generator, planes: np.ndarray, grey: float) -> np.ndarray:
    return planes.mean(0, keepdims=True) if random.random() < grey else planes


def _draws(random: Generator, shape: tuple[int, ...], blur: float = 0.0) -> np.ndarray:
    draws = random.standard_normal(shape, np.float32)
    draws = blurred(draws, blur) if blur else draws
    return draws / draws.std()


def _mixed_channels(draws: np.ndarray, shared: float) -> np.ndarray:
    """Independent draws, given about that correlation between the channels."""
    mean = draws.mean(0)
    mixed = (1 - shared) ** 0.5 * (draws - mean) + (1 + 2 * shared) ** 0.5 * mean
    return mixed / mixed.std()


def _rounded(planes: np.ndarray) -> np.ndarray:
    return np.round(planes / STEP) * STEP


def _through_jpeg(random: Generator, planes: np.ndarray, quality: int) -> np.ndarray:
    pixels = (255 * planes).round().clip(0, 255).astype(np.uint8).transpose(1, 2, 0).squeeze()
    file = io.BytesIO()
    subsampling = "4:2:0" if random.random() < 0.8 else "4:4:4"
    Image.fromarray(pixels).save(file, "JPEG", quality=int(quality), subsampling=subsampling)
    return as_planes(Image.open(file))


def _stored(random: Generator, clean: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """As floats, or clipped and rounded to 8 bits."""
    return clean + noise if random.random() < 0.6 else _rounded((clean + noise).clip(0, 1))


def _additive(random: Generator, shape: tuple[int, ...], blur: float, plain: float) -> np.ndarray:
    """Of variance about 1. With the chance `plain` its channels are independent and alike."""
    draws = _draws(random, shape, blur)
    if random.random() < plain:
        return draws
    if random.random() < 0.6:
        return _mixed_channels(draws, min(random.uniform(0, 1.15), 1))
    return draws * np.exp(random.normal(0, 0.6, (shape[0], 1, 1)))


def no_noise(random: Generator, side: int) -> Example:
    clean = _rounded(_scene(random, side))
    return Example(clean, clean, np.zeros_like(clean))


def white(random: Generator, side: int) -> Example:
    clean = _rounded(_scene(random, side))
    level = log_uniform(random, 1.5, 10) if random.random() < 0.55 else log_uniform(random, 0.7, 70)
    noise = level * STEP * _additive(random, clean.shape, blur=0, plain=0.8)
    return Example(clean, _stored(random, clean, noise), noise)


def correlated(random: Generator, side: int) -> Example:
    """Blurred a little, as by demosaicing or resizing, and perhaps growing with the light."""
    clean = _scene(random, side)
    dark = log_uniform(random, 0.03, 1)
    curve = (lambda x: x + dark) if random.random() < 0.5 else None
    blur = random.uniform(0.35, 0.9)
    noise = log_uniform(random, 4, 30) * STEP * _additive(random, clean.shape, blur, plain=0.3)
    if curve:
        noise = noise * np.sqrt(curve(clean) / curve(np.array(0.5)))
    return Example(clean, _stored(random, clean, noise), noise, curve, is_white=False)


def shot(random: Generator, side: int) -> Example:
    """Photons and a sensor's own noise. Many are mostly dark, as in fluorescence microscopy."""
    clean = _scene(random, side)
    if random.random() < 0.6:
        clean = blurred(clean, random.uniform(0.5, 1.5))
        clean = ((clean - clean.min()) / (np.ptp(clean) + 1e-6)) ** random.uniform(1.5, 5)
    photon = log_uniform(random, 1e-4, 0.12)
    dark = log_uniform(random, 0.0001, 0.3)
    if random.random() < 0.6:
        noise = photon * random.poisson((clean + dark) / photon) - (clean + dark)
    else:
        noise = np.sqrt(photon * (clean + dark)) * _additive(random, clean.shape, 0, plain=0.2)
    is_white = random.random() < 0.6
    if not is_white:  # a scanning detector smears each photon a little
        noise = noise + random.uniform(0.2, 1.2) * blurred(noise, random.uniform(0.5, 1.2))
    black = random.uniform(0, 0.06) if random.random() < 0.35 else 0.0  # a sensor's offset
    clean = clean + black
    noisy = _stored(random, clean, noise)
    return Example(clean, noisy, noise, lambda x: (x - black).clip(0) + dark, is_white)


def speckle(random: Generator, side: int) -> Example:
    """In proportion to the brightness: Gaussian, or that of radar and ultrasound."""
    clean = _scene(random, side)
    if random.random() < 0.5:
        noise = clean * random.uniform(0.08, 0.4) * _draws(random, clean.shape)
    else:
        looks = log_uniform(random, 1.5, 30)
        noise = clean * (random.gamma(looks, 1 / looks, clean.shape) - 1)
    return Example(clean, _stored(random, clean, noise), noise, lambda x: (x + 0.01) ** 2)


def compressed(random: Generator, side: int) -> Example:
    """Strong white noise that was then saved as JPEG."""
    clean = _grey_or_colour(random, scenes.photograph(random, side), grey=0.25)
    noise = log_uniform(random, 7, 45) * STEP * _draws(random, clean.shape)
    noisy = _through_jpeg(random, clean + noise, random.integers(72, 100))
    return Example(clean, noisy, noisy - clean, is_white=False)


def camera(random: Generator, side: int) -> Example:
    """A photograph at full size: a soft scene, fine grain, coarse colour blotches, often JPEG."""
    if random.random() < 0.85:
        clean = scenes.photograph(random, side, zoom=log_uniform(random, 1, 5))
    else:
        clean = scenes.drawn(random, side)
    clean = blurred(clean, random.uniform(0.6, 1.3))
    size = (1, side, side)
    grain = _draws(random, size, random.uniform(0.5, 0.85))
    grain += random.uniform(0.1, 0.45) * _draws(random, size, random.uniform(1.5, 4))
    blotches = _draws(random, clean.shape, random.uniform(1.2, 3))
    blotches += random.uniform(0, 0.3) * _draws(random, clean.shape, 0.8)
    blotches -= np.tensordot([0.3, 0.59, 0.11], blotches, 1)  # they leave luma alone
    noise = grain + log_uniform(random, 0.25, 1.2) * blotches

    # A tone curve raises the noise of the shadows, and lowers that of the highlights.
    toe = log_uniform(random, 0.05, 0.3)
    rise = random.uniform(0, 1)
    fall = random.uniform(0, 1.8)

    def curve(x: np.ndarray) -> np.ndarray:
        return ((x + toe) / (0.4 + toe)) ** rise * np.exp(fall * (0.4 - x))

    noise *= log_uniform(random, 1.3, 9) * STEP * np.sqrt(curve(clean))
    if random.random() < 0.12:
        clean = clean.mean(0, keepdims=True)
        noise = noise.mean(0, keepdims=True)
    noisy = _rounded((clean + noise).clip(0, 1))
    if random.random() < 0.8:
        quality = random.integers(70, 81) if random.random() < 0.6 else random.integers(81, 99)
        noisy = _through_jpeg(random, noisy, quality)
    return Example(clean, noisy, noisy - clean, curve, is_white=False, is_processed=True)


_KINDS = {
    no_noise: 0.08,
    white: 0.37,
    correlated: 0.05,
    shot: 0.13,
    speckle: 0.06,
    compressed: 0.07,
    camera: 0.24,
}


def example(random: Generator, side: int) -> Example:
    kind = list(_KINDS)[random.choice(len(_KINDS), p=list(_KINDS.values()))]
    made = kind(random, side)
    if random.random() < 0.06:  # a frame or fill, which holds no noise
        rows = slice(random.integers(8, side // 2))
        made.noisy[:, rows] = random.choice([0, 0.5, 1])
    return made
