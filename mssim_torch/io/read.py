"""Decode image files at their full depth. Content, not the file's name, decides the format."""

import re
import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from mssim_torch.io import arrays, containers, exr, heic, jpeg_xl, nifti, pfm, pillow, tiff
from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.picture import FileError, Picture

# How the files of formats with a decoder begin. One that does and cannot be opened is damaged.
_KNOWN_STARTS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"BM", b"\0\0\0\x0cjP", b"RIFF")
_OUR_SUFFIXES = ".npy .jxl .heic .heif .hif .mpo .btf .pfm .exr .nii .nii.gz"
_START = 600  # bytes that tell any format
_PACKED_START = 4096


@cache
def readable_suffixes() -> set[str]:
    return pillow.suffixes() | set(_OUR_SUFFIXES.split())


def read(
    path: Path,
    data_range: float | None = None,
    holes: bool = False,
    volume: bool = False,
    any_range: bool = False,
) -> Picture:
    """`data_range` is the value of white where the file's type does not say.

    With `holes`, pixels may be NaN or infinite. `volume` says that an array has three spatial axes.
    With `any_range`, values whose white is unknown get their own span for it.
    """
    start = b""
    try:
        start = start_of(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # decoders remark on metadata that is not used here
            return with_peak(_decoder(start, volume)(path), data_range, holes, any_range)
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
        if nifti.version_of(unpacked) or foreign_refusal(unpacked):
            return unpacked
    return start[:_START]


def is_video(path: Path) -> bool:
    """False for a file that cannot be read, of which `read` tells more."""
    try:
        return path.is_file() and containers.is_video(start_of(path))
    except (OSError, zlib.error):
        return False


def _decoder(start: bytes, volume: bool) -> Callable[[Path], Picture]:
    if start.startswith(b"\x93NUMPY"):
        return partial(arrays.decode, volume=volume)
    if heic.is_heic(start):
        return heic.decode
    if refusal := foreign_refusal(start):
        raise RefusedError(refusal)
    if containers.is_video(start):
        raise RefusedError(VIDEO_REFUSAL)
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
    return UNKNOWN_FORMAT


# Formats that are not read, with the way from each to an array that is.

_DICOM = (
    "is DICOM: convert a series with dcm2niix, or with d = pydicom.dcmread(path) run "
    "np.save('image.npy', pydicom.pixels.apply_modality_lut(d.pixel_array, d))"
)
VIDEO_REFUSAL = (
    "is a video, which only mssim compare reads: write its frames to a folder with "
    "ffmpeg -i FILE %06d.png"
)
UNKNOWN_FORMAT = "is in an unknown format: convert it to PNG or TIFF"
_FITS_MARK = b"SIMPLE  ="
_FITS_OF_8_BITS = re.compile(rb".{80}BITPIX  = +8\b")
# Of images all the same. A camera's raw file may begin as a TIFF, which holds only its preview.
_RAW_SUFFIXES = ".arw .cr2 .cr3 .dng .nef .orf .pef .raf .rw2"
REFUSED_SUFFIXES = (
    f".dcm .emf .eps .fpx .iim .jxr .mic .mrc .nrrd .wmf .xcf {_RAW_SUFFIXES}".split()
)


def foreign_refusal(start: bytes) -> str | None:
    """For an image that begins so."""
    if start[128:132] == b"DICM":  # what comes before it may be a TIFF header
        return _DICOM
    if start.startswith(_FITS_MARK) and not _FITS_OF_8_BITS.match(start):
        return pillow.FITS_REFUSAL
    if start.startswith((b"#?RADIANCE", b"#?RGBE")):
        return "is Radiance HDR: convert it to OpenEXR or TIFF"
    return None


# Which value of a file is white.

_DEPTHS = (8, 10, 12, 14)
_FURTHEST = 1e6  # beyond this many ranges, squares of values lose all sense in float32


def with_peak(picture: Picture, given: float | None, holes: bool, any_range: bool) -> Picture:
    """The picture with its white level: the format's own, the `given` one, or one that fits."""
    colour = picture.colour
    if colour.dtype.kind not in "uif":
        raise RefusedError(f"holds {colour.dtype} values, and real ones are needed")
    if holes and np.isnan(picture.no_data or 0):  # those are the holes
        picture = replace(picture, no_data=None)
    if (missing := picture.missing()) is not None:
        if missing.all():
            raise RefusedError(f"holds nothing but its no-data value, {picture.no_data:g}")
        colour = colour[~missing]
        note = f"{100 * missing.mean():.3g}% of it is no-data, {picture.no_data:g}"
        picture = _noted(picture, picture.peak, f"{note}, and is left out")
    if picture.peak:
        return picture
    # A scanner fills any part of 16 bits.
    if colour.dtype == np.uint8 or (colour.dtype == np.uint16 and not picture.nifti):
        return _noted(picture, *_unsigned_peak(colour, given))
    if holes:
        colour = np.nan_to_num(colour, nan=0, posinf=0, neginf=0)
    low = float(colour.min())
    high = float(colour.max())
    opacity = 0 if picture.alpha is None else picture.alpha.max()
    if not np.isfinite([low, high, opacity]).all():
        raise RefusedError("holds NaN or infinity, and finite values are needed")
    held = f"holds {colour.dtype} values from {low:g} to {high:g}"
    if given and max(-low, high) > _FURTHEST * given:
        raise RefusedError(f"{held}, and the limit is {_FURTHEST:g} times --data-range")
    if given or (colour.dtype.kind == "f" and low >= -0.5 and high <= 1.5 and not picture.nifti):
        return replace(picture, peak=given or 1.0)
    if picture.nifti:
        return _with_own_range(picture, low, high)
    if picture.exr and colour.dtype.kind == "f" and max(-low, high) <= _FURTHEST:
        return _noted(picture, 1.0, f"it {held}, and white is taken as 1: see --data-range")
    if any_range:
        return _with_own_range(picture, low, high)
    raise RefusedError(f"{held}, so its range is unknown: pass --data-range")


def _noted(picture: Picture, peak: float, note: str | None) -> Picture:
    return replace(picture, peak=peak, notes=(*picture.notes, note) if note else picture.notes)


def _with_own_range(picture: Picture, low: float, high: float) -> Picture:
    """Measurements have no white. Those that were brought to 0-1 are told by filling much of it."""
    if picture.colour.dtype.kind == "f" and low >= -0.5 and 0.25 <= high <= 1.5:
        return replace(picture, peak=1.0)
    return replace(picture, peak=max(high, 0) - min(low, 0) or 1.0, is_peak_its_own=True)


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
