"""JPEG XL. Its codec gives upright pixels, and the header says what they mean."""

from pathlib import Path

import numpy as np

from mssim_torch._extras import needs_extra
from mssim_torch.io import decoding
from mssim_torch.io.colour_tag import LINEAR, SRGB_CURVE, ColourTag
from mssim_torch.io.jpeg_xl_header import BARE_MARK, header_of, with_12_bits, with_curve
from mssim_torch.io.picture import Picture

with needs_extra("cli"):
    import imagecodecs

MARKS = (BARE_MARK, b"\0\0\0\x0cJXL ")
_BOXES = {b"Exif": "EXIF", b"xml ": "XMP", b"jhgm": "gain map"}
_AS_SRGB = "is lossy and has a colour profile, so it is read as sRGB, and wider colours are clipped"


def decode(path: Path) -> Picture:
    """At the depth that the header states."""
    file = path.read_bytes()
    header = header_of(file)
    colours = 1 if header.colour.is_grey else 3
    channels = colours + header.has_alpha
    decoding.check_extent(header.height, header.width, channels)
    # The codec then gives linear light, for which 8 bits are too few in the dark.
    is_linear = header.is_lossy and header.colour.needs_profile
    is_refined = is_linear and header.bits in (8, 10)
    pixels = imagecodecs.jpegxl_decode(with_12_bits(file, header) if is_refined else file)
    pixels = pixels[..., None] if channels == 1 else pixels
    peak = 0.0
    if header.bits and pixels.dtype.kind == "u":
        pixels = decoding.stretched(pixels, 4095 if is_refined else 2**header.bits - 1)
        peak = 0.0 if header.bits in (8, 16) else float(np.iinfo(pixels.dtype).max)
    if is_linear:
        pixels[..., :colours] = _in_srgb(pixels[..., :colours])
    if is_refined and header.bits == 8:
        pixels = decoding.in_8_bits(pixels)
    unkept = [] if file.startswith(BARE_MARK) else [n for box, n in _BOXES.items() if box in file]
    unkept += ["timing"] * header.is_animated + ["colour profile"] * is_linear
    return decoding.picture_of(
        pixels,
        header.has_alpha,
        peak=peak,
        premultiplied=header.is_premultiplied,
        colour_tag=None if is_linear else header.colour.tag,
        unkept=tuple(unkept),
        notes=(_AS_SRGB,) * is_linear,
    )


def _in_srgb(linear: np.ndarray) -> np.ndarray:
    if linear.dtype.kind == "u":
        white = np.iinfo(linear.dtype).max
        table = white * _in_srgb(np.arange(white + 1) / white)
        return table.round().astype(linear.dtype)[linear]
    knee = 0.0031308
    return np.where(linear < knee, 12.92 * linear, 1.055 * linear.clip(knee) ** (1 / 2.4) - 0.055)


def encode(pixels: np.ndarray, tag: ColourTag | None) -> bytes:
    """Lossless, and tagged as sRGB unless it is linear. The codec would go by the dtype."""
    file = bytes(imagecodecs.jpegxl_encode(pixels, lossless=True))
    return with_curve(file, LINEAR.curve if tag == LINEAR else SRGB_CURVE)
