"""Decode image files at their full depth. Content, not the file's name, decides the format."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io import png
from mssim_torch.io.picture import FileError, Picture

with needs_extra("cli"):
    import imagecodecs
    import tifffile
    from PIL import ExifTags, Image, ImageCms

MOST_PIXELS = 250_000_000
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class _RefusedError(Exception):
    """The file is sound, but ambiguous or too large."""


def read(path: Path, data_range: float | None = None) -> Picture:
    """`data_range` is the value of white where the file's type does not say."""
    try:
        with path.open("rb") as file:
            start = file.read(6)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # decoders remark on metadata that is not used here
            decode = (
                _array if start == b"\x93NUMPY" else _tiff if start[:4] in _TIFF_MARKS else _pillow
            )
            picture = decode(path)
        return replace(picture, peak=_peak(picture.colour, data_range))
    except _RefusedError as error:
        raise FileError(path, str(error)) from None
    except Image.UnidentifiedImageError:
        raise FileError(
            path, "is damaged, or not a PNG, JPEG, TIFF, BMP, WebP or .npy image"
        ) from None
    except Exception as error:  # decoders report damage with every type of exception
        reason = getattr(error, "strerror", None) or f"is truncated or damaged ({error})"
        raise FileError(path, reason) from error


def _check_extent(height: int, width: int, pages: int = 1) -> None:
    if pages > 1:
        raise _RefusedError(
            f"has {pages} pages or frames, and one is needed: save the one you mean"
        )
    if not 0 < height * width <= MOST_PIXELS:
        raise _RefusedError(f"has {width}×{height} pixels, and the limit is {MOST_PIXELS:,}")


def _peak(colour: np.ndarray, given: float | None) -> float:
    if colour.dtype == np.uint8:
        return 255.0
    if colour.dtype == np.uint16:  # which may hold 10 or 12 bits
        return given if given and given > 255 else 65535.0
    low, high = float(colour.min()), float(colour.max())
    if not np.isfinite([low, high]).all():
        raise _RefusedError("holds NaN or infinity, and finite values are needed")
    if given is None and not (colour.dtype.kind == "f" and low >= -0.5 and high <= 1.5):
        raise _RefusedError(
            f"holds {colour.dtype} values from {low:g} to {high:g}, so its range is unknown: "
            "pass --data-range"
        )
    return given or 1.0


def _picture(pixels: np.ndarray, orientation: Any = 1, **metadata: Any) -> Picture:
    pixels = np.atleast_3d(pixels).astype(pixels.dtype.newbyteorder("="), copy=False)
    if pixels.dtype == bool:
        pixels = pixels * np.uint8(255)
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    pixels = pixels[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]
    if pixels.shape[2] in (2, 4):
        return Picture(pixels[..., :-1], pixels[..., -1:], **metadata)
    return Picture(pixels, **metadata)


def _array(path: Path) -> Picture:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    layout = None if array.ndim != 3 else "CHW" if array.shape[0] <= 4 < array.shape[2] else "HWC"
    array = array.transpose(1, 2, 0) if layout == "CHW" else array
    if (
        array.dtype.kind not in "buif"
        or array.ndim < 2
        or array.shape[2:] not in ((), (1,), (2,), (3,), (4,))
    ):
        raise _RefusedError(
            f"holds {array.dtype} of shape {array.shape}, and real (H,W), (H,W,C) or (C,H,W) "
            "values with up to 4 channels are needed"
        )
    _check_extent(*array.shape[:2])
    return _picture(np.array(array), array_layout=layout)


def _tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        page, *others = [page for page in pages if not page.is_reduced] or pages
        _check_extent(page.imagelength, page.imagewidth, page.imagedepth + len(others))
        kind, bits = tifffile.PHOTOMETRIC(page.photometric).name, page.bitspersample
        colours = {"MINISBLACK": 1, "MINISWHITE": 1, "RGB": 3}.get(kind)
        if page.sampleformat == 1 and bits <= 8 and (bits < 8 or not colours):
            return _pillow(path)  # palettes, CMYK and YCbCr
        if not colours or page.samplesperpixel > colours + 1:
            raise _RefusedError(
                f"has {page.samplesperpixel} {kind} channels, and grey or RGB is needed"
            )
        pixels = np.atleast_3d(
            np.moveaxis(page.asarray(), 0, -1) if page.axes[0] == "S" else page.asarray()
        )
        if pixels.dtype == np.uint16 and bits < 16:
            pixels = (pixels * (65535 / (2**bits - 1))).round().astype(np.uint16)
        if kind == "MINISWHITE":
            pixels[..., 0] = 1 - pixels[..., 0] if pixels.dtype.kind == "f" else ~pixels[..., 0]
        return _picture(
            pixels,
            page.tags.valueof("Orientation"),
            profile=page.iccprofile,
            dpi=_plausible(page.get_resolution("inch")) if page.resolutionunit > 1 else None,
            premultiplied=page.extrasamples[:1] == (1,),
        )


@contextlib.contextmanager
def _own_pixel_limit() -> Iterator[None]:
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _plausible(dpi: Any) -> tuple[float, float] | None:
    return (float(dpi[0]), float(dpi[1])) if dpi and all(1 < d < 65536 for d in dpi) else None


def _pillow(path: Path) -> Picture:
    with (
        _own_pixel_limit(),
        Image.open(path, formats=["PNG", "JPEG", "BMP", "WEBP", "TIFF"]) as image,
    ):
        # A camera's further frames are previews, and a TIFF's pages have been counted.
        frames = 1 if image.format in ("MPO", "TIFF") else getattr(image, "n_frames", 1)
        _check_extent(image.height, image.width, frames)
        image.load()
        profile, exif = image.info.get("icc_profile"), image.getexif()
        orientation, chunks = exif.pop(ExifTags.Base.Orientation, 1), {}
        if image.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits
            file = path.read_bytes()
            pixels, chunks = imagecodecs.png_decode(file), png.colour_chunks(file)
        elif image.mode in ("CMYK", "LAB"):
            pixels, profile = np.asarray(_to_srgb(image, profile)), None
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            pixels = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
        kept = None
        with contextlib.suppress(Exception):  # damaged EXIF is no reason to refuse the pixels
            kept = exif.tobytes() if exif and image.format != "TIFF" else None
        dpi = _plausible(image.info.get("dpi"))
        return _picture(pixels, orientation, profile=profile, exif=kept, dpi=dpi, png_chunks=chunks)


def _to_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    if profile:
        with contextlib.suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            return (
                ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
                or image
            )
    return image.convert("RGB")
