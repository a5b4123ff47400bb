"""Formats beyond PNG and JPEG, stacks, bands and metadata."""

import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageSequence, PngImagePlugin

from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import read
from mssim_torch.io.write import write
from tests.io.test_files import RGB

DEEP = np.random.default_rng(0).integers(4096, size=RGB.shape).astype(np.uint16)
STACK = np.stack([RGB, 255 - RGB, RGB // 2, RGB // 3, RGB // 4])
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" dc:creator="a test"/></x:xmpmeta>'


@pytest.fixture
def here(tmp_path):
    return tmp_path


def shown(path):
    picture = read(path)
    return picture.colour / picture.peak


def test_deep_formats_keep_their_bits(here):
    encoded = {
        "a.ppm": b"P6 40 30 4095\n" + DEEP.astype(">u2").tobytes(),
        "a.jp2": imagecodecs.jpeg2k_encode(
            DEEP, codecformat="jp2", bitspersample=12, reversible=True
        ),
        "a.avif": imagecodecs.avif_encode(DEEP, 100, bitspersample=12),
        "a.jxl": imagecodecs.jpegxl_encode(
            (DEEP * (65535 / 4095)).round().astype("u2"), lossless=True
        ),
    }
    for name, content in encoded.items():
        (here / name).write_bytes(content)
        np.testing.assert_allclose(shown(here / name), DEEP / 4095, atol=1e-5, err_msg=name)
    assert read(here / "a.ppm", 4095).peak == 65535  # the file's own word counts
    (here / "a.pgm").write_bytes(b"P5 40 30 65535\n" + DEEP[..., 0].astype(">u2").tobytes())
    np.testing.assert_array_equal(read(here / "a.pgm").colour, DEEP[..., :1], strict=True)


@pytest.mark.parametrize("channels", [1, 3])
def test_deep_ppm_is_written(here, channels):
    pixels = 16 * DEEP[..., :channels]
    write(here / "a.pnm", Picture(pixels), False)
    np.testing.assert_array_equal(read(here / "a.pnm").colour, pixels, strict=True)
    with Image.open(here / "a.pnm") as image:
        assert np.abs(np.atleast_3d(image) * (257.0 if channels == 3 else 1.0) - pixels).max() < 257


def test_orientation_outside_the_usual_exif(here):
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif[274] = 6
    text.add_text("Raw profile type exif", f"\nexif\n0\n{exif.tobytes().hex()}", zip=True)
    Image.fromarray(RGB).save(here / "a.png", pnginfo=text)
    Image.fromarray(RGB).save(here / "a.webp", xmp=XMP, lossless=True)
    for name in ("a.png", "a.webp"):
        write(here / "b.png", read(here / name), True)
        assert np.array_equal(read(here / "b.png").colour, np.rot90(RGB, -1))


def test_heic(here, monkeypatch):
    exif = Image.Exif()
    exif[274], exif[271] = 6, "a maker"
    pillow_heif.from_pillow(Image.fromarray(RGB)).save(
        here / "a.heic", quality=-1, chroma=444, exif=exif.tobytes()
    )
    picture = read(here / "a.heic")
    assert np.abs(picture.colour - np.rot90(RGB, -1).astype(int)).mean() < 2
    write(here / "a.jpg", picture, False)
    with Image.open(here / "a.jpg") as image:
        assert dict(image.getexif()) == {271: "a maker"}
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(FileError, match=r"pillow_heif is not installed.*\[heic\]"):
        read(here / "a.heic")


@pytest.mark.parametrize("way", ["marked", "unmarked", "subifd"])
@pytest.mark.parametrize("compression", [None, "jpeg"])
def test_a_thumbnail_is_passed_over(here, way, compression):
    with tifffile.TiffWriter(here / "a.tif") as file:
        file.write(
            RGB[::4, ::4],
            subfiletype=way != "unmarked",
            subifds=int(way == "subifd") or None,
            metadata=None,
        )
        file.write(RGB, compression=compression, metadata=None)
    picture = read(here / "a.tif")
    assert np.abs(picture.colour - RGB.astype(int)).mean() < 3
    assert bool(picture.notes) == (way == "unmarked")


def test_stacks(here):
    grey = STACK[..., 0]
    tifffile.imwrite(
        here / "one page.tif", grey, imagej=True, truncate=True, metadata={"axes": "ZYX"}
    )
    tifffile.imwrite(here / "ome.tif", grey, ome=True, metadata={"axes": "TYX"})
    tifffile.imwrite(here / "tiled.tif", grey, volumetric=True, tile=(16, 16, 16))
    for frame in grey:
        tifffile.imwrite(here / "appended.tif", frame, append=True)
    first, *rest = map(Image.fromarray, grey)
    for name in ("pages.tif", "a.png", "a.gif"):
        first.save(here / name, save_all=True, append_images=rest)
    np.save(here / "a.npy", grey)
    np.save(here / "batch.npy", grey[:, None])
    for path in sorted(here.iterdir()):
        picture = read(path)
        assert (picture.colour == grey[..., None]).all(), path.name
        write(here / "copy.tif", picture, True)
        assert np.array_equal(read(here / "copy.tif").colour, picture.colour), path.name
    (here / "cut.tif").write_bytes((here / "one page.tif").read_bytes()[:3000])
    with pytest.raises(FileError, match="damaged"):
        read(here / "cut.tif")


@pytest.mark.parametrize("suffix", ["png", "gif", "webp", "avif"])
def test_animations_keep_their_timing(here, suffix):
    first, *rest = map(Image.fromarray, STACK[:3])
    first.save(here / f"a.{suffix}", save_all=True, append_images=rest, duration=[20, 50, 30])
    write(here / f"b.{suffix}", read(here / f"a.{suffix}"), False)
    with Image.open(here / f"b.{suffix}") as image:
        frames = [
            (np.array(f.convert("RGB")), f.info["duration"]) for f in ImageSequence.Iterator(image)
        ]
    assert [duration for _, duration in frames] == [20, 50, 30]
    assert np.abs(np.stack([pixels for pixels, _ in frames]) - STACK[:3].astype(int)).mean() < 5


@settings(max_examples=20)
@given(
    st.sampled_from(
        [(9, 8), (9, 8, 1), (9, 8, 2), (4, 9, 8), (1, 3, 9, 8), (6, 9, 8, 3), (20, 30, 7)]
    )
)
def test_arrays_come_back_as_they_were(tmp_path_factory, shape):
    folder, array = tmp_path_factory.mktemp("arrays"), np.random.default_rng(0).random(shape)
    np.save(folder / "a.npy", array)
    picture = read(folder / "a.npy")
    assert (picture.alpha, picture.colour.size) == (None, array.size)
    assert picture.size[1:] in [(9, 8), (20, 30)]
    write(folder / "b.npy", picture, False)
    write(folder / "b.tif", picture, False)
    np.testing.assert_array_equal(np.load(folder / "b.npy"), array, strict=True)
    assert np.array_equal(read(folder / "b.tif").colour, picture.colour)


@pytest.mark.parametrize(
    ("shape", "options", "bands", "has_alpha"),
    [
        ((9, 8, 4), {"photometric": "rgb", "extrasamples": [0]}, 4, False),
        ((9, 8, 5), {"photometric": "rgb", "extrasamples": [0, 2]}, 4, True),
        ((9, 8, 3), {"photometric": "minisblack", "planarconfig": "contig"}, 3, False),
        ((6, 9, 8), {"photometric": "minisblack", "planarconfig": "separate"}, 6, False),
        ((3, 9, 8), {"imagej": True, "metadata": {"axes": "CYX"}}, 3, False),
        ((5, 2, 9, 8), {"imagej": True, "metadata": {"axes": "ZCYX"}}, 2, False),
        ((5, 2, 9, 8), {"ome": True, "metadata": {"axes": "ZCYX"}}, 2, False),
    ],
)
def test_only_declared_alpha_is_alpha(here, shape, options, bands, has_alpha):
    array = np.random.default_rng(0).integers(65536, size=shape).astype(np.uint16)
    tifffile.imwrite(here / "a.tif", array, **options)
    write(here / "b.tif", read(here / "a.tif"), False)
    for picture in (read(here / "a.tif"), read(here / "b.tif")):
        assert (picture.colour.shape[-3:], picture.alpha is not None) == ((9, 8, bands), has_alpha)
    assert np.array_equal(tifffile.imread(here / "b.tif"), array)


def test_a_mask_page_is_alpha(here):
    with tifffile.TiffWriter(here / "a.tif") as file:
        file.write(RGB, metadata=None)
        file.write(RGB[..., 0] > 99, subfiletype=4, photometric="mask", metadata=None)
    picture = read(here / "a.tif")
    assert np.array_equal(picture.colour, RGB)
    assert np.array_equal(picture.alpha[..., 0], 255 * (RGB[..., 0] > 99))


@pytest.mark.parametrize("byteorder", "<>")
def test_geotiff_tags_are_kept_or_named(here, byteorder):
    tags = [(33550, "d", 3, (2.5, 2.5, 0.0)), (34735, "H", 4, (1, 1, 0, 0)), (42113, "s", 0, "-9")]
    tifffile.imwrite(here / "a.tif", RGB, extratags=tags, byteorder=byteorder)
    assert write(here / "b.tif", read(here / "a.tif"), False) == []
    with tifffile.TiffFile(here / "b.tif") as file:
        assert all(file.pages[0].tags[code].value == value for code, *_, value in tags)
    assert write(here / "b.png", read(here / "a.tif"), False) == ["GeoTIFF tags"]


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp", "avif"])
def test_xmp_is_kept(here, suffix):
    Image.fromarray(RGB).save(here / "a.jpg", xmp=XMP)
    assert write(here / f"b.{suffix}", read(here / "a.jpg"), False) == []
    with Image.open(here / f"b.{suffix}") as image:
        assert image.info["xmp"] == XMP.replace(b'"6"', b'"1"')


def test_what_is_lost_is_named(here):
    image, text = Image.fromarray(RGB), PngImagePlugin.PngInfo()
    image.save(here / "hdr.jpg", xmp=b'<rdf:Description hdrgm:Version="1.0"/>')
    image.save(here / "two.jpg", "MPO", save_all=True, append_images=[image.convert("L")])
    for name in ("hdr.jpg", "two.jpg"):
        assert "gain map" in write(here / "out.jpg", read(here / name), True)[0]
    text.add_text("Title", "a cat")
    image.save(here / "text.png", pnginfo=text)
    assert write(here / "out.bmp", read(here / "text.png"), False) == ["PNG text"]
    assert write(here / "out.png", read(here / "text.png"), False) == []
    with Image.open(here / "out.png") as copy:
        assert copy.info["Title"] == "a cat"
