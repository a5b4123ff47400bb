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


def cur():
    icon = bytearray(saved("ICO", RGB, bitmap_format="bmp"))
    icon[2] = 2
    return bytes(icon)


def icns():
    inner = saved("PNG", RGBA)
    return struct.pack(">4sI4sI", b"icns", 16 + len(inner), b"icp4", 8 + len(inner)) + inner


def blp():
    file = io.BytesIO()
    Image.fromarray(GREY).convert("P").save(file, "BLP")
    return file.getvalue()


def fits(pixels=GREY, **cards):
    sides = {f"NAXIS{n}": side for n, side in enumerate(pixels.shape[::-1], 1)}
    cards = {"SIMPLE": "T", "BITPIX": 8 * pixels.itemsize, "NAXIS": pixels.ndim, **sides, **cards}
    header = "".join(f"{name:8}= {value:>20}".ljust(80) for name, value in cards.items()) + "END"
    return header.ljust(2880).encode() + pixels[..., ::-1, :].tobytes().ljust(2880, b"\0")


def fli():
    def frame(pixels):
        copy = struct.pack("<IH", 6 + pixels.size, 16) + pixels.tobytes()
        return struct.pack("<IHH8x", 16 + len(copy), 0xF1FA, 1) + copy

    body = frame(GREY) + frame(GREY.T)
    return struct.pack("<I6HI108x", 128 + len(body), 0xAF12, 2, 16, 16, 8, 0, 40) + body


def mcidas():
    words = [0] * 64
    words[1], words[8], words[9], words[10], words[13], words[33] = 4, 16, 16, 1, 1, 256
    return struct.pack(">64i", *words) + GREY.tobytes()


def pixar():
    sides = struct.pack("<HH4xHH", 16, 16, 14, 2)
    return (b"\x80\xe8".ljust(416, b"\0") + sides).ljust(1024, b"\0") + RGB.tobytes()


def pcd():
    """Black: no luma, and Photo CD's two neutral chromas."""
    rows = bytes(2 * 768) + bytes([156] * 384 + [137] * 384)
    return (bytes(2048) + b"PCD_").ljust(96 * 2048, b"\0") + rows * 256


# The lossy formats, and more kinds of the common ones, are in the other files.
CASES = {
    "AVIF": [(saved("AVIF", GREY, quality=100), GREY)],
    "BMP": [(saved("BMP", each), each) for each in (RGB, GREY, BITS)],
    "BLP": [(blp(), np.dstack([GREY] * 3))],
    "CUR": [(cur(), RGB)],
    "FITS": [(fits(), GREY), (fits(BSCALE=1.0, BZERO=0), GREY)],
    "FLI": [(fli(), np.stack([np.dstack([each] * 3) for each in (GREY, GREY.T)]))],
    "FTEX": [(struct.pack("<4s8i", b"FTEX", 0, 16, 16, 1, 1, 1, 32, 768) + RGB.tobytes(), RGB)],
    "GBR": [(struct.pack(">5I", 21, 1, 16, 16, 1) + b"\0" + GREY.tobytes(), GREY)],
    "ICNS": [(icns(), RGBA)],
    "IMT": [(b"width 16\nheight 16\npixel n8\n\x0c" + GREY.tobytes(), GREY)],
    "MCIDAS": [(mcidas(), GREY)],
    "PCD": [(pcd(), np.zeros((512, 768, 3)))],
    "PIXAR": [(pixar(), RGB)],
    "XVTHUMB": [(b"P7 332\n16 16 255\n" + (BITS * np.uint8(255)).tobytes(), np.dstack([BITS] * 3))],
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


@pytest.mark.parametrize(
    "content",
    [fits(GREY.astype(">i2")), fits(BZERO=-128), fits(BSCALE=0.5), fits(np.stack([GREY] * 3))],
    ids=["deep", "shifted", "scaled", "cube"],
)
def test_fits_that_would_be_misread_is_refused(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(FileError, match="astropy"):
        read(tmp_path / "a")
