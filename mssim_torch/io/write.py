"""Encode a picture in the format that a file's name asks for, losing neither depth nor alpha."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch._files import write_atomically
from mssim_torch.io import png
from mssim_torch.io.picture import SUFFIXES, FileError, Picture

with needs_extra("cli"):
    import imagecodecs
    import tifffile
    from PIL import Image


def check_format(path: Path, picture: Picture) -> None:
    suffix, dtype = path.suffix.lower(), picture.colour.dtype
    if suffix not in SUFFIXES:
        raise FileError(path, f"needs one of the extensions {', '.join(SUFFIXES)}")
    if suffix in (".tif", ".tiff", ".npy"):
        return
    if dtype != np.uint8 and not (suffix == ".png" and dtype == np.uint16):
        better = ".png or .tif" if dtype == np.uint16 else ".tif or .npy"
        raise FileError(path, f"cannot hold {dtype} pixels: write {better}")
    if picture.alpha is not None and suffix not in (".png", ".webp"):
        raise FileError(path, "cannot hold the alpha channel: write .png, .webp or .tif")


def write(path: Path, picture: Picture, overwrite: bool) -> None:
    check_format(path, picture)
    write_atomically(path, _encode(path.suffix.lower(), picture), overwrite)


def _encode(suffix: str, picture: Picture) -> bytes:
    parts = [part for part in (picture.colour, picture.alpha) if part is not None]
    planes, file = np.ascontiguousarray(np.concatenate(parts, 2)), io.BytesIO()
    pixels = planes[..., 0] if planes.shape[2] == 1 else planes
    if suffix == ".png":
        return png.with_metadata(bytes(imagecodecs.png_encode(pixels)), picture)
    if suffix == ".npy":
        np.save(
            file,
            {"CHW": planes.transpose(2, 0, 1), "HWC": planes}.get(
                picture.array_layout or "", pixels
            ),
        )
    elif suffix in (".tif", ".tiff"):
        alpha = "assocalpha" if picture.premultiplied else "unassalpha"
        tifffile.imwrite(
            file,
            pixels,
            photometric="rgb" if picture.colour.shape[2] == 3 else "minisblack",
            planarconfig="contig" if pixels.ndim == 3 else None,
            extrasamples=None if picture.alpha is None else [alpha],
            iccprofile=picture.profile,
            resolution=picture.dpi,
            compression="zlib",
            metadata=None,
        )
    else:
        formats: dict[str, dict[str, Any]] = {
            ".bmp": {"format": "BMP"},
            ".webp": {"format": "WEBP", "lossless": True, "exact": True},
        }
        settings = formats.get(suffix, {"format": "JPEG", "quality": 95, "subsampling": 0})
        kept: dict[str, Any] = {
            "icc_profile": picture.profile,
            "exif": picture.exif,
            "dpi": picture.dpi,
        }
        Image.fromarray(pixels).save(file, **settings, **{k: v for k, v in kept.items() if v})
    return file.getvalue()
