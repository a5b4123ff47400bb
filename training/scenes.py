"""Random scenes to fit on, as `(3, H, W)` arrays in 0-1.

They are drawn, or cut from those of scikit-image's bundled photographs that are free of copyright.
"""

import string
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

# Public domain, CC0, or without known restrictions. docs/restoration.md credits them.
PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "rocket", "coins", "text")
SPECIMENS = ("hubble_deep_field", "immunohistochemistry", "retina")
TEXTURES = ("brick", "grass", "gravel")


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def blurred(planes: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(planes, sigma, axes=(-2, -1), truncate=3)


def as_planes(image: Image.Image) -> np.ndarray:
    return np.atleast_3d(np.asarray(image, np.float32)).transpose(2, 0, 1) / 255


@cache
def _bundled(name: str) -> Image.Image:
    return Image.fromarray(getattr(data, name)()).convert("RGB")


def crop(random: Generator, name: str, side: int, zoom: float) -> np.ndarray:
    """A random square of a bundled picture, mirrored where it is too small."""
    image = _bundled(name)
    wanted = side / zoom
    width = min(wanted, image.width)
    height = min(wanted, image.height)
    left, top = (
        int(random.uniform(0, room)) for room in (image.width - width, image.height - height)
    )
    size = min(round(width * zoom), side), min(round(height * zoom), side)
    method = Image.Resampling.LANCZOS if zoom > 1 or random.random() < 0.7 else Image.Resampling.BOX
    planes = as_planes(image.resize(size, method, (left, top, left + width, top + height)))
    planes = np.pad(planes, ((0, 0), (0, side - size[1]), (0, side - size[0])), "symmetric")
    return np.rot90(planes, random.integers(4), (1, 2))[:, :: random.choice([-1, 1])]


def _recoloured(random: Generator, planes: np.ndarray) -> np.ndarray:
    """With other hues, contrast and brightness. A grey picture gets a colour for each level."""
    planes = planes[random.permutation(3)]
    exponents = log_uniform(random, 0.6, 1.8) * np.exp(random.normal(0, 0.15, (3, 1, 1)))
    contrast = random.uniform(0.5, 1.15)
    lifted = contrast * planes.clip(0) ** exponents + random.uniform(0, 1.15 - contrast) - 0.03
    return lifted.clip(0, 1)


def photograph(random: Generator, side: int, zoom: float | None = None) -> np.ndarray:
    names = (PHOTOGRAPHS, SPECIMENS, TEXTURES)[random.choice(3, p=[0.62, 0.1, 0.28])]
    zoom = zoom or (1.0 if random.random() < 0.4 else log_uniform(random, 0.35, 1.6))
    planes = crop(random, random.choice(names), side, zoom)
    if random.random() < 0.4:  # fine texture over everything, as on rock, fur or foliage
        texture = crop(
            random, random.choice(TEXTURES[1:]), side, zoom * log_uniform(random, 0.4, 2)
        )
        tint = np.exp(random.normal(0, 0.25, (3, 1, 1)))
        planes = planes * (1 + log_uniform(random, 0.1, 1.2) * tint * (texture - texture.mean()))
    if random.random() < 0.25:
        planes = planes + random.uniform(0.3, 1.5) * (planes - blurred(planes, 1.0))
    return _recoloured(random, planes)


def _colour(random: Generator) -> tuple[int, ...]:
    grey = random.uniform(0, 255)
    return tuple((grey + random.normal(0, 40, 3)).clip(0, 255).astype(int))


def _page(random: Generator, side: int) -> tuple[Image.Image, tuple[int, ...]]:
    """Blank paper, and an ink for it."""
    paper = (255,) * 3 if random.random() < 0.3 else _colour(random)
    ink = tuple((value + random.integers(70, 186)) % 256 for value in paper)
    return Image.new("RGB", (side, side), paper), ink


def print_(random: Generator, side: int) -> np.ndarray:
    """Lines of text, perhaps among rules and panels."""
    page, ink = _page(random, side)
    pen = ImageDraw.Draw(page)
    pen.fontmode = "L" if random.random() < 0.8 else "1"
    for _ in range(random.choice([0, 0, 3, 8])):
        corner = random.integers(-20, side, 2)
        box = (*corner, *(corner + random.integers(10, side, 2)))
        pen.rectangle(box, _colour(random), ink if random.random() < 0.5 else None)
    size = int(log_uniform(random, 7, 26))
    font = ImageFont.load_default(size)
    letters = list(string.ascii_lowercase * 2 + string.digits + "ABCDEFG.,:" + " " * 12)
    boldness = int(size > 14 and random.random() < 0.2)
    for top in range(-5, side, int(size * random.uniform(0.95, 1.7))):
        line = "".join(random.choice(letters, 2 * side // size + 4))
        pen.text((-random.integers(10), top), line, ink, font, stroke_width=boldness)
    for place in range(0, side if random.random() < 0.3 else 0, random.integers(12, 50)):
        pen.line((place, 0, place, side), ink)
        pen.line((0, place, side, place), ink)
    return as_planes(page)


def strokes(random: Generator, side: int) -> np.ndarray:
    """Line art, or overlapping discs of all sizes. It is drawn at twice the size half the time."""
    large = side * random.choice([1, 2])
    page, ink = _page(random, large)
    pen = ImageDraw.Draw(page)
    is_filled = random.random() < 0.5
    count = int(log_uniform(random, 100, 1500) if is_filled else log_uniform(random, 10, 300))
    radii = np.sort(random.uniform(3, 8) / np.sqrt(random.uniform(0.002, 1, count)))[::-1]
    for radius, (x, y) in zip(radii, random.uniform(0, large, (count, 2)), strict=True):
        box = x - radius, y - radius, x + radius, y + radius
        if is_filled:
            pen.ellipse(box, _colour(random))
        elif random.random() < 0.5:
            pen.ellipse(box, outline=ink)
        else:
            pen.line((x, y, *random.uniform(0, large, 2)), ink, random.integers(1, 3))
    return as_planes(page.resize((side, side), Image.Resampling.BOX))


def on_a_slide(random: Generator, planes: np.ndarray) -> np.ndarray:
    """A part of them set into print or line art, which is mostly without any colour."""
    side = planes.shape[1]
    slide = (print_ if random.random() < 0.7 else strokes)(random, side)
    if random.random() < 0.7:
        slide = slide.mean(0, keepdims=True).repeat(3, 0)
    top, left = random.integers(0, side - 16, 2)
    height, width = random.integers(16, side, 2)
    inset = np.s_[:, top : top + height, left : left + width]
    slide[inset] = planes[inset]
    return slide


def _field(random: Generator, side: int, slope: float) -> np.ndarray:
    """Gaussian, of variance 1, with an amplitude that falls as the frequency to the `slope`."""
    down = np.fft.fftfreq(side)[:, None]
    across = np.fft.rfftfreq(side)
    stretch = log_uniform(random, 0.3, 3)
    radius = np.hypot(down * stretch, across / stretch) + 2 / side
    field = np.fft.irfft2(
        np.fft.rfft2(random.normal(size=(side, side))) / radius**slope, (side, side)
    )
    return (field - field.mean()) / field.std()


def weave(random: Generator, side: int) -> np.ndarray:
    """Crossing waves that wander a little, as in cloth, mesh or a printed screen."""
    rows, columns = np.indices((side, side))
    pattern = log_uniform(random, 0.01, 0.4) * _field(random, side, random.uniform(0.7, 1.5))
    angle = random.choice([0, random.uniform(0, np.pi)])
    for turn in range(random.integers(1, 4)):
        way = angle + turn * np.pi / random.choice([2, 2, 3])
        phase = (
            2 * np.pi / log_uniform(random, 2.3, 14) * (rows * np.cos(way) + columns * np.sin(way))
        )
        wave = np.sin(phase + log_uniform(random, 0.02, 2) * _field(random, side, 2))
        pattern = pattern + np.tanh(wave * log_uniform(random, 0.7, 5))
    base = np.array(_colour(random))[:, None, None] / 400 + 0.2
    return (base * (1 + log_uniform(random, 0.05, 0.5) * pattern)).clip(0, 1)


def fractal(random: Generator, side: int) -> np.ndarray:
    """Rough all over, but more in some places than in others, as water or stone is."""
    roughness = np.exp(random.uniform(0.1, 0.8) * _field(random, side, random.uniform(1, 2)))
    shared = _field(random, side, random.uniform(0.55, 1.6)) * roughness
    hues = np.stack([_field(random, side, 1.5) for _ in range(3)]) * random.uniform(0, 0.4)
    return _recoloured(random, 0.5 + log_uniform(random, 0.04, 0.2) * (shared + hues))


def plain(random: Generator, side: int) -> np.ndarray:
    """One colour, or a ramp."""
    start, end = random.uniform(0.05, 0.95, 2)
    ramp = np.linspace(start, start if random.random() < 0.3 else end, side)
    return (np.broadcast_to(ramp, (3, side, side)) + random.normal(0, 0.03, (3, 1, 1))).clip(0, 1)


_DRAWN: dict[Callable[[Generator, int], np.ndarray], float] = {
    print_: 0.3,
    strokes: 0.2,
    weave: 0.17,
    fractal: 0.18,
    plain: 0.15,
}


def drawn(random: Generator, side: int) -> np.ndarray:
    kind = list(_DRAWN)[random.choice(len(_DRAWN), p=list(_DRAWN.values()))]
    return kind(random, side)
