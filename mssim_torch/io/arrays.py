"""NumPy's `.npy` files, whose axes must be guessed from their lengths."""

import io
import math
from pathlib import Path

import numpy as np

from mssim_torch.io import decoding
from mssim_torch.io.decoding import MOST_CHANNELS, RefusedError
from mssim_torch.io.picture import Picture

_WORDS = {"I": "frames", "Y": "H", "X": "W", "S": "C"}


def decode(path: Path, volume: bool) -> Picture:
    """Its axes are told from its shape. In a `volume`, a short last axis is depth and not bands."""
    shape, dtype, stored = _header_of(path)
    names = _axes_for(shape)
    if dtype.kind not in "buif" or not names:
        raise RefusedError(
            f"holds {dtype} of shape {shape}, and real (H,W), (H,W,C), (C,H,W), "
            "(frames,H,W), (frames,C,H,W) or (frames,H,W,C) values are needed"
        )
    if volume and names == "YXS" and shape[2] > MOST_CHANNELS:
        names = "YXI"
    axes = tuple(zip(names, shape, strict=True))
    decoding.check_axes(axes)
    if stored < (needed := math.prod(shape) * dtype.itemsize):
        raise ValueError(f"it holds {stored:,} of its {needed:,} bytes of pixels")
    is_guess = len(shape) == 3 and min(shape[0], shape[2]) > MOST_CHANNELS
    notes = (
        f"its axes {shape} are taken as {', '.join(map(_WORDS.__getitem__, names))}",
    ) * is_guess
    pixels = decoding.as_frames(np.load(path, allow_pickle=False), axes)
    return decoding.picture_of(pixels, False, axes=axes, notes=notes)


def _header_of(path: Path) -> tuple[tuple[int, ...], np.dtype, int]:
    """The shape, the dtype, and how many bytes follow."""
    with path.open("rb") as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)  # later versions allow a longer header
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
        return shape, dtype, path.stat().st_size - file.tell()


def _axes_for(shape: tuple[int, ...]) -> str | None:
    if len(shape) == 2:
        return "YX"
    if len(shape) not in (3, 4):
        return None
    frames = "I" * (len(shape) - 3)
    if shape[-3] <= MOST_CHANNELS < shape[-1]:
        return frames + "SYX"
    if shape[-1] <= MOST_CHANNELS:
        return frames + "YXS"
    return None if frames else "YXS" if 2 * shape[2] < min(shape[:2]) else "IYX"


def encode(pixels: np.ndarray, picture: Picture) -> bytes:
    file = io.BytesIO()
    np.save(file, decoding.as_stored(pixels, picture.axes or decoding.plain_axes(pixels)))
    return file.getvalue()
