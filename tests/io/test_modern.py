"""JPEG XL and AVIF: depth, crop and colour tags."""

import io
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from mssim_torch.io import decoding
from mssim_torch.io.jpeg_xl import header_of
from mssim_torch.io.picture import ColourTag, FileError, Picture
from mssim_torch.io.read import read
from mssim_torch.io.write import write

SAMPLES = Path(__file__).parent / "jpeg_xl"
_ROWS, _COLUMNS = np.indices((16, 24))
RAMP = np.dstack([10 * _COLUMNS, 4 * _ROWS + 4 * _COLUMNS, 15 * _ROWS]).astype(np.uint8)
HDR = ColourTag(9, 16)


def read_bytes(folder, content):
    (folder / "file").write_bytes(content)
    return read(folder / "file")


@settings(max_examples=30)
@given(
    st.integers(1, 16),
    st.integers(1, 4),
    st.sampled_from([(8, 8), (16, 32), (9, 12), (5, 600), (300, 6), (7, 7)]),
    st.booleans(),
)
def test_jpeg_xl_of_any_depth_and_size(tmp_path_factory, bits, channels, size, container):
    white = 2**bits - 1
    pixels = np.random.default_rng(0).integers(white + 1, size=(*size, channels))
    pixels = pixels.astype("u1" if bits <= 8 else "u2")
    options = {"bitspersample": bits, "usecontainer": container, "effort": 1}
    file = bytes(imagecodecs.jpegxl_encode(pixels, lossless=True, **options))
    assert header_of(file)[:3] == (*size, bits)
    picture = read_bytes(tmp_path_factory.mktemp("jxl"), file)
    parts = [picture.colour] + [picture.alpha] * (channels % 2 == 0)
    step = 1 / picture.peak
    np.testing.assert_allclose(np.dstack(parts) / picture.peak, pixels / white, atol=0.51 * step)


def test_lossy_jpeg_xl_with_a_profile_is_not_linear_light():
    values = RAMP / 255
    light = np.where(values < 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2)
    expected = np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    picture = read(SAMPLES / "lossy_with_profile.jxl")
    assert np.abs(picture.colour - 255 * expected).mean() < 0.6
    assert np.array_equal(picture.alpha[..., 0], 255 - RAMP[..., 0])
    assert "read as sRGB" in picture.notes[0]


@pytest.mark.parametrize("name", ["display_p3", "lossless_with_profile"])
def test_jpeg_xl_names_the_colour_space_that_it_loses(tmp_path, name):
    picture = read(SAMPLES / f"{name}.jxl")
    assert np.array_equal(picture.colour, RAMP)
    assert write(tmp_path / "a.jxl", picture, False) == ["colour tag"]
    assert bool(write(tmp_path / "a.png", picture, False)) == (name != "display_p3")


def test_animated_jpeg_xl():
    frames = np.stack([RAMP, 255 - RAMP])
    assert np.array_equal(read(SAMPLES / "animated.jxl").colour, frames)
    assert np.array_equal(read(SAMPLES / "narrow_animation.jxl").colour, frames[:, :, :3, :1])


@pytest.mark.parametrize(
    "pixels", [RAMP, 257 * RAMP.astype("u2"), 257 * RAMP[..., :1].astype("u2")]
)
def test_written_jpeg_xl_is_srgb_at_any_depth(tmp_path, pixels):
    write(tmp_path / "a.jxl", Picture(pixels), False)
    picture = read(tmp_path / "a.jxl")
    assert picture.colour_tag is None
    assert np.array_equal(picture.colour, pixels)


def test_jpeg_xl_is_measured_before_it_is_decoded(monkeypatch):
    monkeypatch.setattr(decoding, "MOST_PIXELS", 100)
    monkeypatch.delattr(imagecodecs, "jpegxl_decode")
    with pytest.raises(FileError, match="has 24×16 pixels"):
        read(SAMPLES / "display_p3.jxl")


@settings(max_examples=40)
@given(st.integers(2, 81), st.binary(max_size=3))
def test_damaged_jpeg_xl_is_an_error_of_the_file(tmp_path_factory, length, rest):
    content = (SAMPLES / "display_p3.jxl").read_bytes()[: length // 2] + rest
    with pytest.raises(FileError):
        read_bytes(tmp_path_factory.mktemp("jxl"), content)


def with_crop(file, *numbers):
    """With a clean aperture in the place of the image's colour box."""
    start = file.index(b"colr") - 4
    length = int.from_bytes(file[start : start + 4], "big")
    box = struct.pack(">I4s4IiIiI", 40, b"clap", *numbers)
    changed = bytearray(file[:start] + box + file[start + length :])
    changed[changed.index(b"\x83\x04") + 1] |= 0x80  # a reader must not pass over this fourth box
    data = struct.pack(">I", file.index(b"mdat") + 4)  # where the table of items says that it is
    places = [file.index(name) - 4 for name in (b"meta", b"iprp", b"ipco")] + [file.index(data)]
    for place in places:
        (number,) = struct.unpack_from(">I", changed, place)
        struct.pack_into(">I", changed, place, number + len(box) - length)
    return bytes(changed)


@pytest.mark.parametrize("orientation", [1, 6])
def test_avif_is_cropped_before_it_is_turned(tmp_path, orientation):
    exif, file = Image.Exif(), io.BytesIO()
    exif[274] = orientation
    Image.fromarray(RAMP).save(file, "AVIF", quality=100, subsampling="4:4:4", exif=exif)
    picture = read_bytes(tmp_path, with_crop(file.getvalue(), 10, 1, 12, 2, -5, 1, 2, 1))
    expected = np.rot90(RAMP[7:13, 2:12], 0 if orientation == 1 else -1)
    assert np.abs(picture.colour - expected.astype(int)).max() <= 2
    with pytest.raises(FileError, match="crop box"):
        read_bytes(tmp_path, with_crop(file.getvalue(), 10, 1, 6, 1, 20, 1, 0, 1))


@pytest.mark.parametrize("bits", [10, 12])
def test_deep_avif_animations(tmp_path, bits):
    frames = np.random.default_rng(0).integers(2**bits, size=(3, 16, 24, 3)).astype("u2")
    picture = read_bytes(tmp_path, imagecodecs.avif_encode(frames, 100, bitspersample=bits))
    np.testing.assert_allclose(picture.colour / picture.peak, frames / (2**bits - 1), atol=1e-5)
    assert len(picture.durations) == 3


@pytest.mark.parametrize("suffix", ["avif", "png"])
@pytest.mark.parametrize("pixels", [RAMP, np.stack([RAMP] * 2)], ids=["still", "animated"])
def test_colour_tags_are_kept_or_named(tmp_path, suffix, pixels):
    picture = Picture(pixels, colour_tag=HDR, durations=(20, 20) * (pixels.ndim - 3))
    assert write(tmp_path / f"a.{suffix}", picture, False) == []
    mark = b"nclx\0\x09\0\x10" if suffix == "avif" else b"cICP\x09\x10\0\1"
    assert mark in (tmp_path / f"a.{suffix}").read_bytes()
    again = read(tmp_path / f"a.{suffix}")
    assert again.colour_tag == HDR
    assert np.abs(again.colour - pixels.astype(int)).mean() < 2
    assert "colour tag" in write(tmp_path / "b.webp", again, False)


def test_the_colour_tag_of_heic(tmp_path):
    codes = {"color_primaries": 9, "transfer_characteristics": 16, "matrix_coefficients": 9}
    pillow_heif.from_pillow(Image.fromarray(RAMP)).save(tmp_path / "a.heic", **codes)
    assert read(tmp_path / "a.heic").colour_tag == HDR


def test_public_samples(data):
    def difference(name):
        x, y = read(data / "formats" / name), read((data / "formats" / name).with_suffix(".png"))
        return np.abs(x.colour.astype(int) - y.colour).mean()

    assert difference("grayscale.jxl") < 0.1
    assert difference("kimono.crop.avif") < 3.5  # it is lossy. One pixel aside, this is 4.9.
    assert read(data / "formats/colors_hdr_rec2020.avif").colour_tag == HDR
    assert read(data / "formats/colors-animated-12bpc.avif").colour.dtype == np.uint16
