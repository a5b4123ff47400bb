"""From a picture to the bytes of a file, for a format that is known to hold it."""

import io
from typing import Any

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io import arrays, avif, exr, jpeg_xl, nifti, pfm, png, tiff
from mssim_torch.io.picture import Picture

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
