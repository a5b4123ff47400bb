"""NumPy's `.npy` files, whose axes must be guessed from their lengths."""

import io
from pathlib import Path

import numpy as np

from mssim_torch.io import decoding
from mssim_torch.io.decoding import MOST_CHANNELS, RefusedError
from mssim_torch.io.picture import Picture

_WORDS = {"I": "frames", "Y": "H", "X": "W", "S": "C"}


def decode(path: Path, volume: bool) -> Picture:
    """Its axes are told from its shape. In a `volume`, a short last axis is depth and not bands."""
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    shape = mapped.shape
    names = _axes_for(mapped.shape)
    if mapped.dtype.kind not in "buif" or not names:
        raise RefusedError(
            f"holds {mapped.dtype} of shape {shape}, and real (H,W), (H,W,C), (C,H,W), "
            "(frames,H,W), (frames,C,H,W) or (frames,H,W,C) values are needed"
        )
    if volume and names == "YXS" and shape[2] > MOST_CHANNELS:
        names = "YXI"
    axes = tuple(zip(names, shape, strict=True))
    decoding.check_axes(axes)
    is_guess = len(shape) == 3 and min(shape[0], shape[2]) > MOST_CHANNELS
    notes = (
        f"its axes {shape} are taken as {', '.join(map(_WORDS.__getitem__, names))}",
    ) * is_guess
    pixels = decoding.as_frames(np.load(path, allow_pickle=False), axes)
    return decoding.picture_of(pixels, False, axes=axes, notes=notes)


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
