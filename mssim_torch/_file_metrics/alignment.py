"""Bring a picture and its reference to where they can be compared, and say what is in doubt."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mssim_torch._file_metrics.pairs import size_of
from mssim_torch.io import decoding
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.pillow import colour_name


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


def _check_alike(x: Picture, y: Picture, size: tuple[int, ...], x_path: Path, y_path: Path) -> None:
    if size != y.size:
        verb = "has" if size == x.size else "will have"
        raise FileError(
            x_path, f"{verb} size {size_of(size)}, but {y_path} has size {size_of(y.size)}"
        )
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
