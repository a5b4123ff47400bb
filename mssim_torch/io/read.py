"""Decode image files at their full depth. Content, not the file's name, decides the format."""

import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from mssim_torch.io import arrays, exr, foreign, heic, jpeg_xl, nifti, pfm, pillow, tiff
from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.white import with_peak

# How the files of formats with a decoder begin. One that does and cannot be opened is damaged.
_KNOWN_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"BM", b"\0\0\0\x0cjP", b"RIFF")
_OUR_SUFFIXES = ".npy .jxl .heic .heif .hif .mpo .btf .pfm .exr .nii .nii.gz"
_START = 600  # bytes that tell any format
_PACKED_START = 4096


@cache
def readable_suffixes() -> set[str]:
    return pillow.suffixes() | set(_OUR_SUFFIXES.split())


def read(
    path: Path, data_range: float | None = None, holes: bool = False, volume: bool = False
) -> Picture:
    """`data_range` is the value of white where the file's type does not say.

    With `holes`, pixels may be NaN or infinite. `volume` says that an array has three spatial axes.
    """
    start = b""
    try:
        start = start_of(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # decoders remark on metadata that is not used here
            return with_peak(_decoder(start, volume)(path), data_range, holes)
    except RefusedError as error:
        raise FileError(path, str(error)) from None
    except MemoryError:
        raise FileError(path, "there is not enough memory to decode it") from None
    except Exception as error:  # decoders report damage with every type of exception
        raise FileError(path, _reason(error, start)) from error


def start_of(path: Path) -> bytes:
    """A file's first bytes. Those of a compressed NIfTI or FITS file are unpacked."""
    with path.open("rb") as file:
        start = file.read(_PACKED_START)
    if start.startswith(nifti.GZIP_MARK):
        unpacked = zlib.decompressobj(zlib.MAX_WBITS + 16).decompress(start, _START)
        if nifti.version_of(unpacked) or foreign.refusal(unpacked):
            return unpacked
    return start[:_START]


def _decoder(start: bytes, volume: bool) -> Callable[[Path], Picture]:
    if start.startswith(b"\x93NUMPY"):
        return partial(arrays.decode, volume=volume)
    if heic.is_heic(start):
        return heic.decode
    if refusal := foreign.refusal(start):
        raise RefusedError(refusal)
    if start.startswith(tiff.MARKS):
        return tiff.decode
    if start.startswith(jpeg_xl.MARKS):
        return jpeg_xl.decode
    if start.startswith(exr.MARK):
        return exr.decode
    if pfm.HEADER.match(start):
        return pfm.decode
    return nifti.decode if nifti.version_of(start) else pillow.decode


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
