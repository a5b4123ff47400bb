"""Made-up scenes whose values are unlike a photograph's in 0-1.

Each is a function from a shape `(N, C, *spatial)` to a `Scene` in float32. Features are placed by
the last two axes, and all randomness is seeded.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Scene(NamedTuple):
    x: Tensor
    y: Tensor
    data_range: float = 1.0


Shape = tuple[int, ...]
SCENES: dict[str, Callable[[Shape], Scene]] = {}


def _scene(function: Callable[[Shape], Scene]) -> Callable[[Shape], Scene]:
    SCENES[function.__name__.replace("_", " ")] = function
    return function


def uniform(shape: Shape, seed: int) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), device="cpu")


def normal(shape: Shape, seed: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), device="cpu")


def _part(length: int, start: float, stop: float) -> slice:
    """The pixels between two shares of an axis, and at least one."""
    first = int(start * length)
    return slice(first, max(int(stop * length), first + 1))


@_scene
def ordinary(shape: Shape) -> Scene:
    """Smooth waves from 0.05 to 0.95 with faint texture, and a noisy copy."""
    rows = torch.arange(shape[-2], device="cpu")[:, None]
    columns = torch.arange(shape[-1], device="cpu")
    waves = 0.48 + 0.43 * torch.sin(rows / 7 + 1) * torch.cos(columns / 9)
    y = waves + 0.04 * uniform(shape, seed=0)
    return Scene(y + 0.05 * normal(shape, seed=1), y)


@_scene
def highlight(shape: Shape) -> Scene:
    x, y, _ = ordinary(shape)
    patch = ..., _part(shape[-2], 0.45, 0.55), _part(shape[-1], 0.7, 0.8)
    x[patch] = 9e3
    y[patch] = 1e4
    return Scene(x, y)


@_scene
def highlight_in_one_image(shape: Shape) -> Scene:
    x, y, _ = ordinary(shape)
    x[..., _part(shape[-2], 0.45, 0.55), _part(shape[-1], 0.1, 0.2)] = 5e3
    return Scene(x, y)


@_scene
def stars(shape: Shape) -> Scene:
    sky = 0.02 + 0.01 * normal(shape, seed=0)
    fluxes = 10 ** (1 + 3 * uniform(shape, seed=1))
    y = sky + fluxes * (uniform(shape, seed=2) < 0.002)
    return Scene(0.95 * y + 0.02 * normal(shape, seed=3), y)


def _with_bright_rows(shape: Shape, brightness: float) -> Scene:
    """On a dark ground, exactly the rows that a sparse sample is likeliest to look at."""
    x, y, _ = ordinary(shape)
    x, y = 0.3 * x, 0.1 * y
    for share in (0, 1 / 6, 1 / 2, 5 / 6):
        row = int(share * shape[-2])
        x[..., row, :] += brightness
        y[..., row, :] += 0.9 * brightness
    return Scene(x, y)


@_scene
def bright_rows(shape: Shape) -> Scene:
    return _with_bright_rows(shape, 1e3)


@_scene
def white_rows(shape: Shape) -> Scene:
    return _with_bright_rows(shape, 0.9)


@_scene
def one_dark_corner(shape: Shape) -> Scene:
    """Far from zero everywhere but in the last place that a search would look."""
    x, y, _ = ordinary(shape)
    lit = torch.ones(shape, device="cpu")
    lit[..., _part(shape[-2], 0.9, 1), _part(shape[-1], 0.7, 1)] = 0
    return Scene(x + 3e3 * lit, y + 3e3 * lit)


@_scene
def fill_values(shape: Shape) -> Scene:
    x, y, _ = ordinary(shape)
    for image in (x, y):
        image[..., _part(shape[-2], 0, 0.15), :] = -9999
        image[..., _part(shape[-1], 0.8, 1)] = -9999
    return Scene(x, y)


@_scene
def fill_in_one_image(shape: Shape) -> Scene:
    """Temperatures in kelvin, of which half the target's are missing."""
    x, y, _ = ordinary(shape)
    x, y = 275 + 30 * x, 275 + 30 * y
    y[..., _part(shape[-1], 0.5, 1)] = -999
    return Scene(x, y, 30.0)


@_scene
def hounsfield_units(shape: Shape) -> Scene:
    """Soft tissue with a metal implant, in air, scored in a window of 400."""
    x, y, _ = ordinary(shape)
    x, y = 100 * x, 100 * y
    for image in (x, y):
        image[..., _part(shape[-1], 0, 0.3)] = -1024
        image[..., _part(shape[-2], 0.45, 0.55), _part(shape[-1], 0.6, 0.7)] += 30000
    return Scene(x, y, 400.0)


@_scene
def sparse_ones(shape: Shape) -> Scene:
    y = (uniform(shape, seed=0) < 0.01).float()
    return Scene(0.7 * y + 0.02 * uniform(shape, seed=1), y)


@_scene
def blank_target(shape: Shape) -> Scene:
    x = ordinary(shape).x
    return Scene(x, torch.zeros_like(x))


@_scene
def haze_on_a_blank_target(shape: Shape) -> Scene:
    x = 0.8 + 0.02 * normal(shape, seed=0)
    return Scene(x, torch.zeros_like(x))


@_scene
def blank_input(shape: Shape) -> Scene:
    y = ordinary(shape).y
    return Scene(torch.zeros_like(y), y)


@_scene
def signed_field(shape: Shape) -> Scene:
    """Calm but for a few violent eddies of either sign."""
    x, y, _ = ordinary(shape)
    eddies = 2e3 * normal(shape, seed=2) * (uniform(shape, seed=3) < 0.003)
    return Scene(2 * x - 1 + 0.9 * eddies, 2 * y - 1 + eddies, 2.0)


@_scene
def huge_units(shape: Shape) -> Scene:
    x, y, _ = highlight(shape)
    return Scene(1e12 * x, 1e12 * y, 1e12)


@_scene
def tiny_units(shape: Shape) -> Scene:
    x, y, _ = highlight(shape)
    return Scene(1e-12 * x, 1e-12 * y, 1e-12)


@_scene
def constant_halves(shape: Shape) -> Scene:
    x, y = torch.zeros(shape, device="cpu"), torch.zeros(shape, device="cpu")
    x[..., : shape[-1] // 2] = 0.02
    x[..., shape[-1] // 2 :] = 90
    y[..., shape[-1] // 2 :] = 100
    return Scene(x, y)


@_scene
def common_offset(shape: Shape) -> Scene:
    x, y, _ = ordinary(shape)
    return Scene(x + 1000, y + 1000)


@_scene
def offset_with_a_highlight(shape: Shape) -> Scene:
    x, y, _ = highlight(shape)
    return Scene(x - 2e4, y - 2e4)
