"""Two pictures as they are scored. Floats exist for one band of rows at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mssim_torch.io import decoding
from mssim_torch.io.decoding import volumes_in
from mssim_torch.io.picture import FileError, Picture, planes_of
from mssim_torch.io.pillow import colour_name
from mssim_torch.kernels.pyramid import block_mean, masked_mean
from mssim_torch.runtime.tensors import working_dtype

_BAND_PIXELS = 2**20
_FEWEST_ROWS = 32
_LONGEST_STRIDE = 4  # bands begin on its grid


class Pair(NamedTuple):
    """`rows(top, bottom)` gives the distorted image and the reference.

    Each is `(backgrounds, C, rows, W)`, or for a volume `(backgrounds, C, D, rows, W)`.
    """

    rows: Callable[[int, int], tuple[Tensor, Tensor]]
    size: tuple[int, ...]
    channels: tuple[str, ...]  # their names
    white: float = 1.0  # a video's planes come as their integers
    has_holes: bool = False  # whether some pixels are NaN, for no-data

    def bands(self, reach: int = 0) -> Iterator[tuple[int, int]]:
        """The rows at which windows begin that need `reach` more."""
        height = self.size[-2] - reach
        step = max(_BAND_PIXELS * self.size[-2] // math.prod(self.size), _FEWEST_ROWS)
        step -= step % _LONGEST_STRIDE
        return ((top, min(top + step, height)) for top in range(0, height, step))

    def known(self, x: Tensor, y: Tensor) -> Tensor | None:
        """Where both of these rows have data."""
        return ~(x.isnan() | y.isnan()) if self.has_holes else None

    def shrunk(self, factor: int) -> "Pair":
        """The means of blocks, as `block_mean` of the whole images gives them."""
        height, width = self.size
        step = max(_BAND_PIXELS // (width * factor), 1)

        def piece(top: int, bottom: int) -> list[Tensor]:
            spare = int(top > 0 and factor > 2)  # such a block begins above its first row
            x, y = self.rows((top - spare) * factor, min(bottom * factor, height))
            known = self.known(x, y)
            means = [masked_mean(each, known, factor, working_dtype(x, y)) for each in (x, y)]
            if known is not None:
                is_empty = block_mean(~known, factor, torch.bool)
                means = [each.masked_fill(is_empty, torch.nan) for each in means]
            return [each[:, :, spare:] for each in means]

        def rows(top: int, bottom: int) -> tuple[Tensor, Tensor]:
            pieces = [piece(at, min(at + step, bottom)) for at in range(top, bottom, step)]
            x, y = (torch.cat(each, 2) for each in zip(*pieces, strict=True))
            return x, y

        return self._replace(rows=rows, size=(-(-height // factor), -(-width // factor)))

    def heightened(self, margin: int) -> "Pair":
        """With its first and its last row repeated `margin` times."""
        *depth, height, width = self.size

        def rows(top: int, bottom: int) -> tuple[Tensor, Tensor]:
            above = max(margin - top, 0)
            below = max(bottom - margin - height, 0)
            x, y = (
                torch.cat([*[own[..., :1, :]] * above, own, *[own[..., -1:, :]] * below], -2)
                for own in self.rows(top - margin + above, bottom - margin - below)
            )
            return x, y

        return self._replace(rows=rows, size=(*depth, height + 2 * margin, width))


class View(NamedTuple):
    """What of the pictures is scored."""

    device: str | torch.device = "cpu"
    brightness: Callable[[Tensor], Tensor] | None = None  # applied to three channels
    crop: int = 0
    volume: bool = False
    backgrounds: tuple[float, ...] = (0.0, 1.0)  # the greys that transparent pictures are laid on

    def check_crop(self, size: tuple[int, ...]) -> None:
        if 2 * self.crop >= min(size[1:]):
            raise ValueError(f"has size {size_of(size)}, and --crop {self.crop} leaves nothing")


def size_of(size: tuple[int, ...]) -> str:
    frames = f" in {size[0]} frames" if len(size) == 3 and size[0] > 1 else ""
    return f"{size[-1]}×{size[-2]}{frames}"


def pairs_of(x: Picture, y: Picture, view: View) -> list[Pair]:
    """One for each frame, or for each volume. Grey beside colour is repeated in each channel."""
    frames, height, width = x.size
    bands = max(x.colour.shape[-1], y.colour.shape[-1])
    view.check_crop(x.size)
    if view.volume and frames == 1:
        raise ValueError("has one frame, and --volume needs a stack")
    if view.brightness and bands not in (1, 3):
        raise ValueError(f"has {bands} bands, and luma needs grey or RGB")
    is_transparent = x.is_transparent() or y.is_transparent()
    # A render of 8 bits on a chosen background could not hold the exact blend.
    is_rounded = len(view.backgrounds) == 1 and any(
        each.peak == 255 and each.colour.dtype == np.uint8 and not each.is_transparent()
        for each in (x, y)
    )

    def shown(picture: Picture, top: int, bottom: int) -> Tensor:
        part = np.s_[..., view.crop + top : view.crop + bottom, view.crop : width - view.crop, :]
        images = picture.part(part).tensor(view.device)
        images = images.expand(*images.shape[:-3], bands, -1, -1)
        if picture.alpha is None or not is_transparent:
            images = images.expand(len(view.backgrounds) if is_transparent else 1, *images.shape)
        else:
            alpha = planes_of(picture.alpha[part], picture.opaque()).to(view.device).clamp_(0, 1)
            images = images if picture.premultiplied else images * alpha
            images = torch.stack([images + grey * (1 - alpha) for grey in view.backgrounds])
            images = images.mul_(255).round_().div_(255) if is_rounded else images
        images = view.brightness(images) if view.brightness and bands == 3 else images
        return images.transpose(1, 2) if view.volume else images

    scored = 1 if view.brightness else bands
    names = {1: "Y", 3: "RGB"}.get(scored) or [f"band {n}" for n in range(1, scored + 1)]

    def pair(x: Picture, y: Picture, *size: int) -> Pair:
        def rows(top: int, bottom: int) -> tuple[Tensor, Tensor]:
            return shown(x, top, bottom), shown(y, top, bottom)

        has_holes = x.missing() is not None or y.missing() is not None
        return Pair(rows, size, tuple(names), has_holes=has_holes)

    size = height - 2 * view.crop, width - 2 * view.crop
    if view.volume:
        # One of the two may not say that its frames are several volumes.
        volumes = max(volumes_in(y), volumes_in(x), key=len)
        return [pair(x.part(own), y.part(own), frames // len(volumes), *size) for own in volumes]
    return [pair(a, b, *size) for a, b in zip(x.frames(), y.frames(), strict=True)]


# Bring a picture and its reference to where they can be compared, and say what is in doubt.


class Aligned(NamedTuple):
    x: Picture
    y: Picture  # the reference
    notes: list[str]  # about x


def aligned(
    x: Picture, y: Picture, x_path: Path, y_path: Path, scale: int = 1, multiple: int = 0
) -> Aligned:
    """For an x that will be enlarged by `scale`.

    The reference is cut to a `multiple` of pixels if that makes the sizes equal, as upscaling
    papers cut theirs before they shrink it.
    """
    x, y = _laid_out_like(x, y), _laid_out_like(y, x)
    notes = []
    size = x.size[0], x.size[1] * scale, x.size[2] * scale
    if multiple and size != y.size == (size[0], *y.size[1:]):
        height, width = (length - length % multiple for length in y.size[1:])
        if size[1:] == (height, width):
            notes.append(f"{y_path} is cut from {size_of(y.size)} to {size_of(size)}")
            y = y.part(np.s_[..., :height, :width, :])
    _check_alike(x, y, size, x_path, y_path)
    if x.is_peak_its_own or y.is_peak_its_own:  # then values are measurements, in one unit
        x = replace(x, peak=y.peak)
        notes.append(f"its range is taken as {y.peak:g}, from {y_path}: see --data-range")
    return Aligned(x, y, notes + _differences(x, y, y_path))


def check_sizes(
    x: tuple[int, ...], y: tuple[int, ...], x_path: Path, y_path: Path, verb: str = "has"
) -> None:
    if x != y:
        raise FileError(x_path, f"{verb} size {size_of(x)}, but {y_path} has size {size_of(y)}")


def _check_alike(x: Picture, y: Picture, size: tuple[int, ...], x_path: Path, y_path: Path) -> None:
    check_sizes(size, y.size, x_path, y_path, "has" if size == x.size else "will have")
    bands = x.colour.shape[-1], y.colour.shape[-1]
    if bands[0] != bands[1] and set(bands) != {1, 3}:
        raise FileError(x_path, f"has {bands[0]} bands, but {y_path} has {bands[1]}")


def _laid_out_like(picture: Picture, other: Picture) -> Picture:
    """An array of a NIfTI file's shape has that file's axes, whatever they were guessed to be."""
    shapes = [[length for _, length in each.axes] for each in (picture, other)]
    if not (picture.is_array and other.nifti and shapes[0] == shapes[1]):
        return picture
    frames = decoding.as_frames(decoding.as_stored(picture.colour, picture.axes), other.axes)
    return replace(picture, colour=frames if other.is_stack else frames[0], axes=other.axes)


def _differences(x: Picture, y: Picture, y_path: Path) -> list[str]:
    """In what the values mean. None of it is applied."""
    found = []
    names = colour_name(x), colour_name(y)
    are_other_profiles = x.profile and y.profile and x.profile != y.profile and names[0] != "sRGB"
    if names[0] != names[1] or are_other_profiles:
        found.append(f"its colour profile ({names[0]}) is not that of {y_path} ({names[1]})")
    if x.nifti and y.nifti and x.size == y.size:
        first, second = (each.header.get_best_affine() for each in (x.nifti, y.nifti))
        if not np.allclose(first, second, atol=1e-3):
            found.append(f"its affine is not that of {y_path}")
    if x.exr and y.exr and x.size == y.size:
        for name in ("chromaticities", "dataWindow"):
            first, second = (np.array(each.attributes.get(name)) for each in (x.exr, y.exr))
            if not np.array_equal(first, second):
                found.append(f"its {name} attribute is not that of {y_path}")
    return [f"{each}: the stored values are compared" for each in found]
