"""Write a picture in the format that a file's name asks for, losing no pixel's depth or place."""

import gzip
import io
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mssim_torch._atomic_write import write_atomically
from mssim_torch._extras import needs_extra
from mssim_torch.io import arrays, avif, exr, jpeg_xl, nifti, pfm, pillow, png, tiff
from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.names import suffix_of
from mssim_torch.io.picture import LINEAR, UNNAMED, FileError, Picture


class _Format(NamedTuple):
    name: str
    bits: int = 8  # 32 for floats; 0 for any dtype, and any number of bands and frames
    alpha: bool = False
    animated: bool = False
    keeps: tuple[str, ...] = ()
    longest_side: int = 2**31 - 1


_PHOTO = ("colour profile", "EXIF", "XMP")
_TIFF_KEEPS = (
    "colour profile",
    "XMP",
    "GeoTIFF tags",
    "TIFF tags",
    "ImageJ calibration",
    "OME series",
    "resolution",
)
_PNG_KEEPS = (*_PHOTO, "colour tag", "gamma", "PNG text", "resolution")
_FORMATS = {
    suffix: each
    for suffixes, each in {
        ".png .apng": _Format("PNG", 16, True, True, _PNG_KEEPS),
        ".jpg .jpeg .jpe .jfif": _Format("JPEG", keeps=_PHOTO, longest_side=65500),
        ".tif .tiff": _Format("TIFF", 0, True, keeps=_TIFF_KEEPS),
        ".webp": _Format("WEBP", 8, True, True, _PHOTO, 16383),
        ".avif": _Format("AVIF", 8, True, True, (*_PHOTO, "colour tag"), 32768),
        ".gif": _Format("GIF", 8, True, True, longest_side=65535),
        ".jp2": _Format("JPEG2000", 16, True),
        ".jxl": _Format("JXL", 16, True, keeps=("colour tag",)),
        ".bmp": _Format("BMP"),
        ".tga": _Format("TGA", 8, True, longest_side=65535),
        ".pgm .ppm .pnm": _Format("PPM", 16),
        ".npy": _Format("NPY", 0, True),
        ".pfm": _Format("PFM", 32),
        ".exr": _Format("EXR", 32, True, keeps=("OpenEXR attributes",)),
        ".nii .nii.gz": _Format("NIFTI", 0, keeps=("NIfTI header",)),
    }.items()
    for suffix in suffixes.split()
}
_DTYPES = {8: ("u1",), 16: ("u1", "u2"), 32: ("f2", "f4")}
_PACKAGES = {"EXR": exr.package, "NIFTI": nifti.package}
_LONGEST_JPEG_XMP = 65504
_MOST_JPEG_DPI = 65535  # more is no hint for printers, but a microscope's scale
_MOST_PNG_DPI = 2**31 * 0.0254

WRITABLE_SUFFIXES = tuple(_FORMATS)


def obstacle(suffix: str, picture: Picture, scale: int = 1) -> str | None:
    """Why that format cannot hold the picture, enlarged by `scale`."""
    form = _FORMATS.get(suffix.lower())
    dtype = picture.colour.dtype
    bands = picture.colour.shape[-1]
    if form is None:
        return f"needs one of the extensions {', '.join(_FORMATS)}"
    if form.name == "NIFTI" and (bands > 1 or picture.alpha is not None):
        return "cannot hold colour or alpha: write .tif or .npy"
    if not form.bits:
        return None
    if bands not in (1, 3) and not (form.name == "EXR" and picture.exr):
        return f"cannot hold {bands} bands: write .tif or .npy"
    if picture.is_stack and not (form.animated and picture.durations):
        return f"cannot hold {len(picture.colour)} frames: write .tif or .npy"
    if dtype not in _DTYPES[form.bits]:
        better = ".png or .tif" if dtype in _DTYPES[16] else ".tif or .npy"
        return f"cannot hold {dtype} pixels: write {better}"
    if picture.alpha is not None and not form.alpha:
        return "cannot hold the alpha channel: write .png, .webp or .tif"
    if scale * max(picture.size[1:]) > form.longest_side:
        return f"cannot hold more than {form.longest_side} pixels a side: write .png or .tif"
    return None


def check_format(path: Path, picture: Picture, scale: int = 1) -> None:
    if problem := obstacle(suffix_of(path), picture, scale):
        raise FileError(path, problem)
    if package := _PACKAGES.get(_FORMATS[suffix_of(path).lower()].name):
        try:
            package()
        except RefusedError as error:
            raise FileError(path, str(error)) from None


def enlarged(picture: Picture, scale: int) -> Picture:
    """With the metadata that is right for pixels `scale` times as fine."""
    return replace(
        tiff.enlarged(picture, scale),
        dpi=picture.dpi and (scale * picture.dpi[0], scale * picture.dpi[1]),
        exif=picture.exif and pillow.enlarged_exif(picture.exif, scale),
        exr=picture.exr and exr.enlarged(picture.exr, scale),
        nifti=picture.nifti and nifti.enlarged(picture.nifti, scale),
    )


def write(path: Path, picture: Picture, overwrite: bool) -> list[str]:
    """Returns the names of what the source held and this file does not."""
    check_format(path, picture)
    suffix = suffix_of(path).lower()
    form = _FORMATS[suffix]
    keeps = set(form.keeps) | ({"timing"} if form.animated else set())
    if form.name == "JPEG" and len(picture.xmp or "") > _LONGEST_JPEG_XMP:
        keeps.remove("XMP")
    if picture.colour_tag == UNNAMED or (form.name == "JXL" and picture.colour_tag != LINEAR):
        keeps.discard("colour tag")
    dpi = max(picture.dpi or [0])
    if form.name == "PNG" and dpi > _MOST_PNG_DPI:
        keeps.remove("resolution")
    fits = dpi <= _MOST_JPEG_DPI or "resolution" in keeps
    file = encode(form.name, picture if fits else replace(picture, dpi=None), keeps)
    if suffix.endswith(".gz"):
        file = gzip.compress(file, compresslevel=6, mtime=0)
    write_atomically(path, file, overwrite)
    lost = [name for name in _carried(picture) if name not in keeps]
    lost += ["colours beyond 256"] * (form.name == "GIF" and picture.colour.shape[-1] > 1)
    lost += ["mark that the last band is alpha"] * (
        form.name == "NPY" and picture.alpha is not None
    )
    return [*lost, *picture.unkept]


def _carried(picture: Picture) -> list[str]:
    """The names of the kinds of metadata that the picture has."""
    chunks = {name for name, _ in picture.png_chunks}
    tags = {tag[0] for tag in picture.tiff_tags}
    present = {
        "colour profile": picture.profile,
        "colour tag": picture.colour_tag and not picture.profile,
        "EXIF": picture.exif,
        "XMP": picture.xmp,
        "timing": picture.durations,
        "resolution": picture.dpi and max(picture.dpi) > _MOST_JPEG_DPI,
        "gamma": chunks & {b"gAMA", b"cHRM"} and b"sRGB" not in chunks,
        "PNG text": chunks & set(png.TEXT_CHUNKS),
        "GeoTIFF tags": tags & set(tiff.GEO_TAGS),
        "TIFF tags": tags - set(tiff.GEO_TAGS) or "description" in picture.tiff_options,
        "ImageJ calibration": "imagej" in picture.tiff_options,
        "OME series": picture.ome,
        "OpenEXR attributes": picture.exr,
        "NIfTI header": picture.nifti,
    }
    return [name for name, value in present.items() if value]


# From a picture to the bytes of a file, for a format that is known to hold it.

with needs_extra("cli"):
    import imagecodecs
    from PIL import Image

_SETTINGS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
    "WEBP": {"lossless": True, "exact": True},
}
_OWN_ENCODERS = {
    "TIFF": tiff.encode,
    "NPY": arrays.encode,
    "EXR": exr.encode,
    "NIFTI": nifti.encode,
}


def encode(name: str, picture: Picture, keeps: set[str]) -> bytes:
    """The bytes of a file in the format `name`, with the metadata that it can hold."""
    colour, alpha = _colour_for(name, picture), picture.alpha
    planes = np.ascontiguousarray(colour if alpha is None else np.concatenate([colour, alpha], -1))
    if name in _OWN_ENCODERS:
        return _OWN_ENCODERS[name](planes, picture)
    if name == "PFM":
        return pfm.encode(planes)
    pixels = planes[..., 0] if planes.shape[-1] == 1 else planes
    if name == "JPEG2000":
        return bytes(imagecodecs.jpeg2k_encode(pixels, codecformat="jp2", reversible=True))
    if name == "PPM" and pixels.dtype == np.uint16:  # Pillow has no such mode for colour
        header = f"P{3 + pixels.ndim} {pixels.shape[1]} {pixels.shape[0]} 65535\n"
        return header.encode() + pixels.astype(">u2").tobytes()
    if name == "JXL":
        return jpeg_xl.encode(pixels, picture.colour_tag)
    if name == "PNG" and not picture.is_stack:
        return png.with_metadata(bytes(imagecodecs.png_encode(pixels)), picture)
    return _by_pillow(name, pixels, picture, keeps)


def _colour_for(name: str, picture: Picture) -> np.ndarray:
    """Premultiplied or not, as that format needs."""
    colour, alpha = picture.colour, picture.alpha
    if alpha is None or name in ("TIFF", "NPY") or picture.premultiplied == (name == "EXR"):
        return colour
    if name == "EXR":
        return colour * alpha
    straight = colour * (np.iinfo(colour.dtype).max / np.maximum(alpha, 1))
    return straight.round().clip(0, np.iinfo(colour.dtype).max).astype(colour.dtype)


def _by_pillow(name: str, pixels: np.ndarray, picture: Picture, keeps: set[str]) -> bytes:
    """Animations, and the formats of 8 bits."""
    first, *rest = map(Image.fromarray, pixels if picture.is_stack else [pixels])
    settings = dict(_SETTINGS.get(name, {}))
    file = io.BytesIO()
    if rest:
        # A GIF that does not say plays once. The others' 0 means for ever.
        loop = (
            {"loop": picture.loop}
            if picture.loop is not None
            else {}
            if name == "GIF"
            else {"loop": 1}
        )
        durations = [round(each) for each in picture.durations]
        settings |= {"save_all": True, "append_images": rest, "duration": durations, **loop}
        settings |= {"disposal": 2} if name == "GIF" and picture.alpha is not None else {}
    if name == "PNG":
        first.save(file, name, **settings)
        return png.with_metadata(file.getvalue(), picture)
    kept = {"icc_profile": picture.profile, "exif": picture.exif, "dpi": picture.dpi}
    kept["xmp"] = picture.xmp if "XMP" in keeps else None
    first.save(file, name, **settings, **{key: value for key, value in kept.items() if value})
    if picture.colour_tag and "colour tag" in keeps and not picture.profile:
        return avif.with_colour_tag(file.getvalue(), picture.colour_tag)
    return file.getvalue()
