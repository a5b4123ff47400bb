"""Write a picture in the format that a file's name asks for, losing no pixel's depth or place."""

import gzip
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mssim_torch._atomic_write import write_atomically
from mssim_torch.io import exr, nifti, png, tiff
from mssim_torch.io.colour_tag import LINEAR, UNNAMED
from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.encode import encode
from mssim_torch.io.names import suffix_of
from mssim_torch.io.picture import FileError, Picture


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
)
_FORMATS = {
    suffix: each
    for suffixes, each in {
        ".png .apng": _Format("PNG", 16, True, True, (*_PHOTO, "colour tag", "gamma", "PNG text")),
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
    file = encode(form.name, picture, keeps)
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
