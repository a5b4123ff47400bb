"""What all decoders share: the limit, and the way from an array to a `Picture`."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io.picture import Picture

MOST_PIXELS = 250_000_000  # of a frame
MOST_VALUES = 2**31  # of a file: all frames and channels
MOST_CHANNELS = 4  # an axis that is longer, and not declared as samples, counts frames

_XMP_ORIENTATION = re.compile(rb'(tiff:Orientation(?:="|>))\d')
# XMP that describes data after the image would be false in any output.
_APPENDED = {b"hdrgm:": "gain map", b"Container:Directory": "appended media"}


class RefusedError(Exception):
    """The file is sound, but ambiguous, unsupported or too large."""


@contextlib.contextmanager
def importing(extra: str) -> Iterator[None]:
    """Around the import of a package that only some files need."""
    try:
        with needs_extra(extra):
            yield
    except ModuleNotFoundError as error:
        raise RefusedError(f"needs a package for its format, and {error}") from None


def check_extent(height: int, width: int, planes: int = 1) -> None:
    if not 0 < height * width <= MOST_PIXELS:
        raise RefusedError(f"has {width}×{height} pixels, and the limit is 1 to {MOST_PIXELS:,}")
    if not 0 < (values := height * width * planes) <= MOST_VALUES:
        raise RefusedError(f"has {values:,} values, and the limit is 1 to {MOST_VALUES:,}")


def check_axes(axes: tuple[tuple[str, int], ...]) -> None:
    """`check_extent` for an array whose axes are named."""
    height = dict(axes)["Y"]
    width = dict(axes)["X"]
    check_extent(height, width, math.prod(n for _, n in axes) // max(height * width, 1))


def plausible_dpi(dpi: Any) -> tuple[float, float] | None:
    return (float(dpi[0]), float(dpi[1])) if dpi and all(1 < d < 2**32 for d in dpi) else None


def stretched(pixels: np.ndarray, white: int) -> np.ndarray:
    """Unsigned values whose white is declared, on the whole scale of 8 or 16 bits."""
    dtype = np.uint8 if white < 256 else np.uint16
    if white == np.iinfo(dtype).max:
        return pixels
    table = np.arange(white + 1) * (np.iinfo(dtype).max / white)
    return table.round().astype(dtype)[np.minimum(pixels, white)]


def in_8_bits(pixels: np.ndarray) -> np.ndarray:
    """From 16."""
    return (np.arange(2**16) / 257).round().astype(np.uint8)[pixels]


def upright(pixels: np.ndarray, orientation: object) -> np.ndarray:
    """A view of `(..., H, W, C)`, by EXIF's number for how they are stored."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(-3, -2)
    down, across = (-1 if orientation in each else 1 for each in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return pixels[..., ::down, ::across, :]


def picture_of(
    pixels: np.ndarray, has_alpha: bool, orientation: object = 1, **kept: Any
) -> Picture:
    """From `(H, W, C)` or `(frames, H, W, C)`. Its `peak` is 0 unless the file declares it."""
    pixels = pixels.astype(pixels.dtype.newbyteorder("="), copy=False)
    pixels = pixels[0] if pixels.ndim == 4 and len(pixels) == 1 else pixels
    if pixels.dtype == bool:
        pixels = pixels * np.uint8(255)
    pixels = upright(pixels, orientation)
    parts = (pixels[..., :-1], pixels[..., -1:]) if has_alpha else (pixels, None)
    picture = Picture(*parts, **{"peak": 0.0, **kept})
    if not picture.xmp:
        return picture
    xmp = picture.xmp.encode() if isinstance(picture.xmp, str) else bytes(picture.xmp)
    if appended := [name for mark, name in _APPENDED.items() if mark in xmp]:
        return replace(picture, xmp=None, unkept=(*picture.unkept, appended[0], "XMP"))
    return replace(picture, xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", xmp))


def _order(axes: tuple[tuple[str, int], ...]) -> tuple[list[int], list[int], list[int]]:
    """Which of a stored array's axes are frames, which the plane, and which the channels."""
    names = [name for name, _ in axes]
    channels = [i for i, (name, n) in enumerate(axes) if name == "C" and n <= MOST_CHANNELS]
    channels = [names.index("S")] if "S" in names else channels[:1]
    plane = [names.index("Y"), names.index("X")]
    return [i for i in range(len(axes)) if i not in plane + channels], plane, channels


def as_frames(array: np.ndarray, axes: tuple[tuple[str, int], ...]) -> np.ndarray:
    """`(frames, H, W, C)`. Axes have tifffile's names: Y, X, and S or C for channels."""
    frames, plane, channels = _order(axes)
    shape = [
        math.prod(axes[i][1] for i in each) for each in (frames, plane[:1], plane[1:], channels)
    ]
    return array.transpose(frames + plane + channels).reshape(shape)


def as_stored(pixels: np.ndarray, axes: tuple[tuple[str, int], ...]) -> np.ndarray:
    """The inverse of `as_frames`, for any height and width."""
    frames, plane, channels = _order(axes)
    shape = [
        *(axes[i][1] for i in frames),
        *pixels.shape[-3:-1],
        *pixels.shape[-1:] * len(channels),
    ]
    return pixels.reshape(shape).transpose(np.argsort(frames + plane + channels))


def volumes_in(picture: Picture) -> list[slice]:
    """The frames of each volume. A stack may hold several, as for each moment of a film in 3-D."""
    count = picture.size[0]
    stacked = [picture.axes[i] for i in _order(picture.axes)[0]] if picture.axes else []
    stacked = [(name, length) for name, length in stacked if length > 1]
    if len(stacked) < 2:
        return [slice(count)]
    names, lengths = zip(*stacked, strict=True)
    # Depth is the axis Z, or else time, or else the last.
    depth = next((names.index(name) for name in "ZT" if name in names), len(names) - 1)
    # A row of frame numbers for each volume. They are evenly spaced, so a slice picks them.
    numbers = np.moveaxis(np.arange(count).reshape(lengths), depth, -1).reshape(-1, lengths[depth])
    return [slice(own[0], own[-1] + 1, own[1] - own[0]) for own in numbers.tolist()]


def plain_axes(pixels: np.ndarray) -> tuple[tuple[str, int], ...]:
    """Those to store pixels with, if they came with none."""
    axes = tuple(zip("IYXS"[-pixels.ndim :], pixels.shape, strict=True))
    return axes[:-1] if pixels.shape[-1] == 1 else axes


# The boxes that AVIF and JPEG XL files are made of: a length, a name, and content.


class Box(NamedTuple):
    name: bytes
    start: int  # of its content, in the file
    stop: int


def boxes_in(file: bytes, start: int, stop: int) -> Iterator[Box]:
    while start + 8 <= stop:
        length = int.from_bytes(file[start : start + 4], "big")
        content = start + 8
        if length == 1:  # the true one follows the name
            length = int.from_bytes(file[content : content + 8], "big")
            content += 8
        end = start + length if length else stop
        if end < content:
            raise ValueError("a box is shorter than its own header")
        yield Box(file[start + 4 : start + 8], content, min(end, stop))
        start = end
