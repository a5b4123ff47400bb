"""Each of Pillow's formats that is admitted gives back the pixels that were put in."""

import io
import struct

import numpy as np
import pytest
from PIL import Image

from mssim_torch.io import pillow
from mssim_torch.io.picture import FileError
from mssim_torch.io.read import read

RGB = np.random.default_rng(0).integers(256, size=(16, 16, 3)).astype(np.uint8)
RGBA = np.dstack([RGB, RGB[::-1, :, 0]])
GREY = RGB[..., 0]
BITS = GREY > 127
FLOATS = GREY / np.float32(255)
PAGES = np.stack([RGB, RGB // 2])


def saved(form, pixels, **options):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, form, **options)
    return file.getvalue()


def dcx():
    first, second = (saved("PCX", page) for page in PAGES)
    return struct.pack("<4I", 987654321, 16, 16 + len(first), 0) + first + second


def psd():
    header = struct.pack(">4sH6xHIIHH", b"8BPS", 1, 3, 16, 16, 8, 3)
    return header + bytes(14) + RGB.transpose(2, 0, 1).tobytes()


def sun():
    return struct.pack(">8I", 0x59A66A95, 16, 16, 24, RGB.size, 1, 0, 0) + RGB[..., ::-1].tobytes()


def xpm():
    rows = [f'"{"".join(".#"[bit] for bit in row.tolist())}",' for row in BITS]
    lines = ["/* XPM */", "char *a[] = {", '"16 16 2 1",', '". c #000000",', '"# c #FFFFFF",']
    return "\n".join([*lines, *rows, "};"]).encode()


# The lossy formats, and more kinds of the common ones, are in the other files.
CASES = {
    "AVIF": [(saved("AVIF", GREY, quality=100), GREY)],
    "BMP": [(saved("BMP", each), each) for each in (RGB, GREY, BITS)],
    "DCX": [(dcx(), PAGES)],
    "DDS": [(saved("DDS", each), each) for each in (RGB, RGBA, GREY)],
    "DIB": [(saved("DIB", RGB), RGB)],
    "GIF": [(saved("GIF", RGB // 64 * 85), RGB // 64 * 85)],
    "ICO": [(saved("ICO", RGBA, bitmap_format=inner), RGBA) for inner in ("png", "bmp")],
    "IM": [(saved("IM", each), each) for each in (RGB, FLOATS)],
    "JPEG": [(saved("JPEG", np.full_like(GREY, 77), quality=100), np.full_like(GREY, 77))],
    "JPEG2000": [(saved("JPEG2000", each), each) for each in (RGBA, GREY)],
    "MSP": [(saved("MSP", BITS), BITS)],
    "PCX": [(saved("PCX", each), each) for each in (RGB, GREY, BITS)],
    "PNG": [(saved("PNG", RGBA), RGBA)],
    "PPM": [(saved("PPM", each), each) for each in (RGB, GREY, BITS)],
    "PSD": [(psd(), RGB)],
    "QOI": [(saved("QOI", each), each) for each in (RGB, RGBA)],
    "SGI": [(saved("SGI", each), each) for each in (RGB, RGBA, GREY)],
    "SPIDER": [(saved("SPIDER", FLOATS), FLOATS)],
    "SUN": [(sun(), RGB)],
    "TGA": [(saved("TGA", each, rle=True), each) for each in (RGB, RGBA, GREY)],
    "TIFF": [(saved("TIFF", RGB), RGB)],
    "WEBP": [(saved("WEBP", RGBA, lossless=True, exact=True), RGBA)],
    "XBM": [(saved("XBM", BITS), BITS)],
    "XPM": [(xpm(), np.dstack([BITS] * 3))],
}


@pytest.mark.parametrize("form", pillow.FORMATS)
def test_it_is_read_rightly(tmp_path, form):
    for content, pixels in CASES[form]:
        (tmp_path / "a").write_bytes(content)
        picture = read(tmp_path / "a")
        planes = [picture.colour] + [picture.alpha] * (picture.alpha is not None)
        got = np.concatenate(planes, -1).squeeze() / picture.peak
        np.testing.assert_allclose(got, pixels / (255 if pixels.dtype == np.uint8 else 1))


def test_the_others_are_refused(tmp_path):
    (tmp_path / "a").write_bytes(saved("EPS", RGB))
    with pytest.raises(FileError, match="convert it"):
        read(tmp_path / "a")
    cube = bytearray(saved("DDS", RGB))
    cube[113] = 0xFE
    (tmp_path / "a").write_bytes(cube)
    with pytest.raises(FileError, match="several layers"):
        read(tmp_path / "a")
