"""What tells a block's noise from its scene, as numbers for the network of `reader.py`.

- Noise keeps its power at fine scales and levels off at coarse ones; a scene's power keeps falling.
- Noise is Gaussian and has no direction; texture puts its power in few coefficients.
- Noise fills every corner of a block; between the strokes of print there are calm spots.
- Noise differs between the channels; texture is nearly the same in all of them.

Powers are logarithms, measured against the image's calm blocks, so no cue depends on its units.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.restore.noise.blocks import SIDE, Blocks, along, band_means, spectra

COUNT = 39  # of the cues
FLOOR = 1e-10  # added to powers: about a step of 16 bits, squared
_CELL = 4  # pixels a side: small enough to fit between the strokes of print
_CELL_RANKS = [0, 2, 5, 11, 18, 30]  # of a block's 36 cells, from the calmest
_UNIT = 3.0  # of the logarithms, which brings the cues near ±1
_FAINTEST = -12.0  # against the calm blocks; anything below it is as good as flat


class Cues(NamedTuple):
    """Each colour axis is read by itself, as a *plane*."""

    values: Tensor  # (planes, blocks, COUNT)
    fine_power: Tensor  # (planes, blocks): the logarithm of each block's, which levels start from
    brightness: Tensor  # (planes, blocks)


def cues_of(blocks: Blocks, axes: Tensor) -> Cues:
    """The cues of each block along each colour axis."""
    planes = along(axes, blocks.detail)
    energy = spectra(planes).square_()
    bands = (energy @ band_means() + FLOOR).log_()
    fine_power = bands[..., -2:].mean(2)
    calm_power = fine_power.quantile(0.15, dim=1)[:, None, None]

    corner, lines, *sectors = (energy @ _region_means() + FLOOR).log_().split(1, 2)
    cells = (cell_powers(cells_of(planes)).sort(2).values[..., _CELL_RANKS] + FLOOR).log_()
    powers = torch.cat([bands, corner, lines, cells], 2)
    # The mean of logarithms falls short of the logarithm of the mean by how uneven a band is.
    unevenness = (bands - energy.add_(FLOOR).log_() @ band_means())[..., 2:]
    directions = [(sectors[0] - sectors[1]).abs(), (sectors[2] - sectors[3]).abs()]
    shapes = torch.cat([unevenness - 1.27, *directions], 2).clamp(max=4)  # 1.27 if Gaussian

    # Each plane is also shown a summary of the strongest and of the weakest.
    summary = torch.cat([bands[..., [1, 3, 5, 6]], cells[..., 2:3]], 2)
    others = torch.cat([summary[:1], summary[-1:]], 2).expand(len(planes), -1, -1)
    relative = (torch.cat([powers, others], 2) - calm_power).clamp(_FAINTEST, -_FAINTEST) / _UNIT

    brightness = blocks.brightness.mean(1).expand_as(fine_power)
    is_colour_difference = torch.arange(len(planes), device="cpu")[:, None] > 0
    circumstances = [
        brightness,
        (brightness + 0.01).log() / _UNIT,
        blocks.clipped.sqrt(),
        (calm_power[..., 0].clamp(min=-16) + 9) / _UNIT,  # how faint, against the image's span
        is_colour_difference.float(),
        brightness.new_tensor(float(len(planes) > 1)),
        brightness.new_tensor(blocks.flat_share),
    ]
    known = torch.stack(torch.broadcast_tensors(*circumstances), 2)
    return Cues(torch.cat([relative, shapes, known], 2), fine_power, brightness)


@cache
def _region_means() -> Tensor:
    """`(coefficients, 6)`, to average over parts of the DCT that the bands do not tell apart.

    Those are its finest corner, the fine half of its first row and column, and the flat and the
    steep sector of the middle and of the fine frequencies.
    """
    steps = torch.arange(SIDE, dtype=torch.float32, device="cpu") / SIDE
    down = steps[:, None]
    across = steps
    radius = torch.hypot(down, across)
    is_middle = (radius > 0.2) & (radius <= 0.55)
    is_fine = radius > 0.55
    regions = [
        (down > 0.7) & (across > 0.7),
        (down * across == 0) & (radius > 0.5),
        is_middle & (down > 1.5 * across),
        is_middle & (across > 1.5 * down),
        is_fine & (down > 1.5 * across),
        is_fine & (across > 1.5 * down),
    ]
    members = torch.stack(regions, 2).flatten(0, 1).float()
    return members / members.sum(0)


def cells_of(planes: Tensor) -> Tensor:
    """From `(a, b, SIDE, SIDE)` to `(a, b, cells, pixels)`."""
    return planes.unfold(2, _CELL, _CELL).unfold(3, _CELL, _CELL).flatten(4).flatten(2, 3)


def cell_powers(cells: Tensor) -> Tensor:
    """The variance that is left without a cell's slopes."""
    return (cells @ _cell_curvatures()).square_().mean(-1)


@cache
def _cell_curvatures() -> Tensor:
    """An orthonormal basis, in columns, of what is no plane within a cell."""
    steps = torch.arange(_CELL, dtype=torch.float32, device="cpu")
    down, across = torch.meshgrid(steps, steps, indexing="ij")
    slopes = torch.stack([torch.ones_like(down), down, across], 2).flatten(0, 1)
    return torch.linalg.qr(slopes, mode="complete").Q[:, 3:]
