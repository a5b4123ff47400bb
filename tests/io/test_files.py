"""Image files as people have them."""

import signal
import struct
import subprocess
import sys
import zlib

import numpy as np
import png
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps
from skimage import data as photos

from mssim_torch._atomic_write import write_atomically
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import read
from mssim_torch.io.write import write

RGB = photos.chelsea()[100:130, 200:240]
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def test_lossless_forms_read_alike(tmp_path):
    deep, image = RGB.astype(np.uint16) * 257, Image.fromarray(RGB)
    for name in ("a.png", "a.bmp", "a.tif"):
        image.save(tmp_path / name)
    image.save(tmp_path / "a.webp", lossless=True)
    image.save(tmp_path / "really png.jpg", "PNG")
    image.convert("RGBA").save(tmp_path / "alpha.png")
    png.from_array(deep.reshape(30, -1), "RGB;16").save(tmp_path / "deep.png")
    tifffile.imwrite(tmp_path / "lzw.tif", deep, compression="lzw", byteorder=">")
    tifffile.imwrite(
        tmp_path / "planar.tif",
        np.moveaxis(RGB, 2, 0) / 255,
        photometric="rgb",
        planarconfig="separate",
    )
    np.save(tmp_path / "last.npy", RGB / 255)
    np.save(tmp_path / "first.npy", np.moveaxis(deep, 2, 0).astype(">u2"))
    for path in tmp_path.iterdir():
        assert torch.equal(read(path).tensor(), torch.tensor(RGB).permute(2, 0, 1) / 255), path.name


def test_palettes_bilevel_inverted_cmyk_and_progressive(tmp_path):
    image = Image.fromarray(RGB)
    for source, name, options, error in [
        (image.quantize(16), "p.png", {}, 0),
        (image.quantize(16), "p.tif", {}, 0),
        (image.convert("1"), "1.png", {}, 0),
        (image.convert("1"), "1.tif", {"compression": "group4"}, 0),
        (image.convert("CMYK"), "c.tif", {}, 0),
        (image.convert("CMYK"), "c.jpg", {"quality": 98}, 3),
        (image, "p.jpg", {"quality": 98, "progressive": True}, 3),
    ]:
        source.save(tmp_path / name, **options)
        assert (
            np.abs(read(tmp_path / name).colour - np.asarray(source.convert("RGB"), int)).mean()
            <= error
        ), name
    tifffile.imwrite(tmp_path / "white.tif", 255 - RGB[..., 0], photometric="miniswhite")
    assert np.array_equal(read(tmp_path / "white.tif").colour, RGB[..., :1])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("suffix", "mode"),
    [
        (".jpg", "RGB"),
        (".png", "RGB"),
        (".avif", "RGB"),
        (".tif", "RGB"),
        (".tif", "P"),
        (".tif", "CMYK"),
    ],
)
def test_orientation(tmp_path, suffix, mode, orientation):
    exif, path, copy = Image.Exif(), tmp_path / f"a{suffix}", tmp_path / "copy.png"
    exif[274] = orientation
    Image.fromarray(RGB).convert(mode).save(path, exif=exif)
    with path.open("rb") as file, Image.open(file) as image:
        upright = np.asarray(ImageOps.exif_transpose(image).convert("RGB"))
    assert np.array_equal(read(path).colour, upright)
    write(copy, read(path), False)
    assert np.array_equal(read(copy).colour, upright)


def test_all_of_pngsuite(data, tmp_path):
    for path in sorted((data / "pngsuite").glob("*.png")):
        reader = png.Reader(bytes=path.read_bytes())
        reader.preamble()
        reader.sbit = None  # keep the stored values
        width, height, rows, info = reader.asDirect()
        expected = np.array(list(rows)).reshape(height, width, -1) / (2 ** info["bitdepth"] - 1)
        write(tmp_path / path.name, read(path), False)
        for picture in (read(path), read(tmp_path / path.name)):
            planes = np.concatenate(
                [p for p in (picture.colour, picture.alpha) if p is not None], 2
            )
            np.testing.assert_allclose(planes / picture.peak, expected, err_msg=path.name)


@pytest.mark.parametrize(
    ("suffix", "dtype", "channels"),
    [
        (".png", "u2", 4),
        (".png", "u2", 2),
        (".tif", "u2", 4),
        (".tif", "f4", 2),
        (".webp", "u1", 4),
        (".jp2", "u2", 4),
        (".jxl", "u2", 2),
        (".tga", "u1", 4),
    ],
)
def test_writing_keeps_depth_alpha_and_profile(tmp_path, suffix, dtype, channels):
    pixels = np.random.default_rng(0).random((9, 8, channels))
    pixels = (pixels if "f" in dtype else pixels * np.iinfo(dtype).max).astype(dtype)
    picture = Picture(pixels[..., :-1], pixels[..., -1:], profile=PROFILE)
    lost = write(tmp_path / f"a{suffix}", picture, False)
    back = read(tmp_path / f"a{suffix}")
    np.testing.assert_array_equal(np.dstack([back.colour, back.alpha]), pixels, strict=True)
    assert (back.profile, lost) in [(PROFILE, []), (None, ["colour profile"])]


def test_formats_that_would_lose_something_are_refused(tmp_path):
    for name, picture, message in [
        ("a.jpg", Picture(RGB.astype(np.uint16)), "uint16"),
        ("a.png", Picture(RGB / 255), "float64"),
        ("a.jpg", Picture(RGB, RGB[..., :1]), "alpha"),
        ("a.pdf", Picture(RGB), "extensions"),
        ("a.png", Picture(RGB[..., :2]), "2 bands"),
        ("a.png", Picture(np.stack([RGB, RGB])), "2 frames"),
    ]:
        with pytest.raises(FileError, match=message):
            write(tmp_path / name, picture, False)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "suffix", [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy", ".gif", ".jp2", ".jxl"]
)
def test_truncated_files(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write(path, Picture(RGB), False)
    whole = path.read_bytes()
    for length in (0, 10, len(whole) // 2):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match="damaged"):
            read(path)


def test_ambiguous_and_huge_files(tmp_path):
    tifffile.imwrite(tmp_path / "complex.tif", RGB[..., 0] * 1j)
    (tmp_path / "text.png").write_text("some words, and no image")
    (tmp_path / "program.png").write_text("%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n")
    for name, array in {
        "range": RGB * 1.0,
        "nan": RGB * np.nan,
        "shape": np.zeros((9, 9, 9, 9)),
    }.items():
        np.save(tmp_path / name, array)
    header = b"IHDR" + struct.pack(">II5B", 20000, 20000, 8, 0, 0, 0, 0)
    start = b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    (tmp_path / "huge.png").write_bytes(start + b"\0\0\0\0IDAT")
    for name, message in {
        "complex.tif": "real ones are needed",
        "text.png": "unknown format",
        "program.png": "unknown format",
        "range.npy": "--data-range",
        "nan.npy": "NaN",
        "shape.npy": "values are needed",
        "huge.png": "to 250,000,000",
        "missing.png": "No such file",
    }.items():
        with pytest.raises(FileError, match=message):
            read(tmp_path / name)
    assert read(tmp_path / "range.npy", 255).tensor().max() <= 1


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "file"
    write_atomically(path, b"old", False)
    with pytest.raises(FileExistsError):
        write_atomically(path, b"new", False)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(path, b"new", True)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    def exhausted(_):
        raise MemoryError

    Image.fromarray(RGB).save(tmp_path / "a.png")
    monkeypatch.setattr("imagecodecs.png_decode", exhausted)
    with pytest.raises(FileError, match="not enough memory"):
        read(tmp_path / "a.png")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows ends a process without a signal")
def test_termination_leaves_no_draft(tmp_path):
    script = """
import os, signal
from mssim_torch import cli
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGTERM)
cli.main()
"""
    Image.fromarray(RGB).save(tmp_path / "a.png")
    (tmp_path / "out").mkdir()
    arguments = ["compare", *[tmp_path / "a.png"] * 2, "--map", tmp_path / "out" / "map.png"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], check=False)
    assert (done.returncode, list((tmp_path / "out").iterdir())) == (-signal.SIGTERM, [])
