"""Decode image files at their full depth. Content, not the file's name, decides the format."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from mssim_torch.io import arrays, modern, pillow, tiff
from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.picture import FileError, Picture

# How the files of formats with a decoder begin. One that does and cannot be opened is damaged.
_KNOWN_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"BM", b"\0\0\0\x0cjP", b"RIFF")
_DEPTHS = (8, 10, 12, 14)
_FURTHEST = 1e6  # beyond this many ranges, squares of values lose all sense in float32


@cache
def readable_suffixes() -> set[str]:
    return pillow.suffixes() | {".npy", ".jxl", ".heic", ".heif", ".hif", ".mpo", ".btf"}


def read(path: Path, data_range: float | None = None, holes: bool = False) -> Picture:
    """`data_range` is the value of white where the file's type does not say.

    With `holes`, pixels may be NaN or infinite.
    """
    start = b""
    try:
        with path.open("rb") as file:
            start = file.read(64)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # decoders remark on metadata that is not used here
            return _with_peak(_decoder(start)(path), data_range, holes)
    except RefusedError as error:
        raise FileError(path, str(error)) from None
    except MemoryError:
        raise FileError(path, "there is not enough memory to decode it") from None
    except Exception as error:  # decoders report damage with every type of exception
        raise FileError(path, _reason(error, start)) from error


def _decoder(start: bytes) -> Callable[[Path], Picture]:
    if start.startswith(b"\x93NUMPY"):
        return arrays.decode
    if start.startswith(tiff.MARKS):
        return tiff.decode
    if start.startswith(modern.JPEG_XL_MARKS):
        return modern.decode_jpeg_xl
    return modern.decode_heic if modern.is_heic(start) else pillow.decode


def _reason(error: Exception, start: bytes) -> str:
    if reason := getattr(error, "strerror", None):
        return str(reason)
    if not isinstance(error, pillow.Image.UnidentifiedImageError):
        return f"is truncated or damaged ({error})"
    if not start:
        return "is empty, and so damaged"
    if start.startswith(_KNOWN_STARTS) or b"ftypavi" in start:
        return "is truncated or damaged (its header cannot be read)"
    return "is in an unknown format: convert it to PNG or TIFF"


def _with_peak(picture: Picture, given: float | None, holes: bool) -> Picture:
    """The picture with its white level: the format's own, the `given` one, or one that fits."""
    colour = picture.colour
    if colour.dtype.kind not in "uif":
        raise RefusedError(f"holds {colour.dtype} values, and real ones are needed")
    if picture.peak:
        return picture
    if colour.dtype in (np.uint8, np.uint16):
        peak, note = _unsigned_peak(colour, given)
        return replace(picture, peak=peak, notes=(*picture.notes, note) if note else picture.notes)
    if holes:
        colour = np.nan_to_num(colour, nan=0, posinf=0, neginf=0)
    low = float(colour.min())
    high = float(colour.max())
    if not np.isfinite([low, high]).all():
        raise RefusedError("holds NaN or infinity, and finite values are needed")
    held = f"holds {colour.dtype} values from {low:g} to {high:g}"
    if given is None and not (colour.dtype.kind == "f" and low >= -0.5 and high <= 1.5):
        raise RefusedError(f"{held}, so its range is unknown: pass --data-range")
    if given and max(-low, high) > _FURTHEST * given:
        raise RefusedError(f"{held}, and the limit is {_FURTHEST:g} times --data-range")
    return replace(picture, peak=given or 1.0)


def _unsigned_peak(colour: np.ndarray, given: float | None) -> tuple[float, str | None]:
    """A range that such a file far exceeds is taken to be meant for the other file."""
    whole = float(np.iinfo(colour.dtype).max)
    if whole == 255 and (given is None or given >= whole):
        return whole, None
    high = int(colour.max())
    if given is not None:
        if given > 255 or high <= (given if whole == 255 else 4 * given):
            return given, None
        return whole, f"it reaches {high}, so its white is {whole:g} and not --data-range {given:g}"
    bits = next((each for each in _DEPTHS if 0 < high < 2**each), None)
    advice = f"its 16 bits reach only {high}: for {bits}-bit data pass --data-range "
    return whole, advice + str(2**bits - 1) if bits else None
