"""Portable float maps: a header in text, then rows of floats from the bottom up."""

import re
from pathlib import Path

import numpy as np

from mssim_torch.io import decoding
from mssim_torch.io.picture import Picture

HEADER = re.compile(rb"P([Ff])\s+(\d+)\s+(\d+)\s+(\S+?)\r?\s")
_LONGEST_HEADER = 256


def decode(path: Path) -> Picture:
    """The sign of the header's last number is the byte order."""
    with path.open("rb") as file:
        header = HEADER.match(file.read(_LONGEST_HEADER))
    if header is None:
        raise ValueError("its header cannot be read")
    kind, width, height, scale = header.groups()
    shape = int(height), int(width), 3 if kind == b"F" else 1
    decoding.check_extent(*shape)
    factor = float(scale)
    values = np.fromfile(path, "<f4" if factor < 0 else ">f4", np.prod(shape), offset=header.end())
    # Programs disagree on what its size means, and most pass over it.
    notes = (f"its header's scale of {abs(factor):g} is not applied",) * (abs(factor) != 1)
    return decoding.picture_of(values.reshape(shape)[::-1], False, notes=notes)


def encode(pixels: np.ndarray) -> bytes:
    height, width, channels = pixels.shape
    header = f"P{'F' if channels == 3 else 'f'}\n{width} {height}\n-1.0\n"
    return header.encode() + pixels[::-1].astype("<f4").tobytes()
