"""What a file says beside its pixels: no-data, resolution, a mask's alpha, and its own range."""

import errno
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import mssim_torch as m
from mssim_torch import restore
from tests.cli.test_command import CLEAN, NOISY, _images, save  # noqa: F401

OUTSIDE = np.add.outer(np.arange(64), np.arange(64)) < 30
OUTSIDE[40, 40] = True
NO_DATA = [("f4", "-9999"), ("f4", "nan"), ("f4", "-3.40282e+38"), ("i2", "-32768"), ("u1", "0")]


def geotiff(name, pixels, dtype, tag):
    """Returns the pixels as they are stored."""
    value = np.finfo("f4").min if "e+38" in tag else float(tag)
    stored = np.where(OUTSIDE, value, pixels.clip(1)).astype(dtype)
    placing = (33550, "d", 3, (30, 30, 0), True)
    tifffile.imwrite(name, stored, extratags=[(42113, "s", 0, tag, True), placing])
    return stored


def error(pixels, where=~OUTSIDE):
    return np.sqrt(np.square(pixels[where].astype(float) - CLEAN[where]).mean())


@pytest.mark.parametrize(("dtype", "tag"), NO_DATA)
def test_no_data_is_not_restored(mssim, dtype, tag):
    stored = geotiff("in.tif", NOISY, dtype, tag)
    geotiff("clean.tif", CLEAN, dtype, tag)
    assert "no-data" in mssim("denoise", "in.tif", "out.tif", "--reference", "clean.tif").stderr
    result = tifffile.imread("out.tif")
    np.testing.assert_array_equal(result[OUTSIDE], stored[OUTSIDE])
    assert (result[~OUTSIDE] != stored[0, 0]).all()
    beside = np.roll(OUTSIDE, 2, 1) & ~OUTSIDE
    assert error(result) < 0.6 * error(NOISY)
    assert error(result, beside) < 0.8 * error(NOISY, beside)


def test_no_data_is_enlarged_and_filled_only_where_asked(mssim):
    geotiff("in.tif", CLEAN, "f4", "-9999")
    mssim("upscale", "in.tif", "large.tif", "--quick")
    with tifffile.TiffFile("large.tif") as file:
        assert file.pages[0].nodata == -9999
        assert np.array_equal(file.asarray() < -99, OUTSIDE.repeat(2, 0).repeat(2, 1))
    damage = np.zeros_like(OUTSIDE)
    damage[40] = True
    save("mask.png", ~damage)
    mssim("inpaint", "in.tif", "filled.tif", "--mask", "mask.png")
    assert np.array_equal(tifffile.imread("filled.tif") < -99, OUTSIDE & ~damage)
    geotiff("nan.tif", CLEAN, "f4", "nan")
    mssim("inpaint", "nan.tif", "whole.tif")
    assert np.isfinite(tifffile.imread("whole.tif")).all()


@pytest.mark.parametrize(("dtype", "tag"), NO_DATA)
def test_no_data_is_not_scored(mssim, dtype, tag):
    geotiff("x.tif", NOISY, dtype, tag)
    metrics = [word for name in ("ssim", "psnr", "ssim-cos", "ssim-worst") for word in ("-m", name)]
    options = ["--json", "--data-range", 255, "--map", "map.npy", *metrics]
    (row,) = json.loads(mssim("compare", "clean.png", "x.tif", *options).stdout)
    x, y = torch.tensor(NOISY.clip(1)), torch.tensor(CLEAN)
    masked = {"mask": torch.tensor(~OUTSIDE), "mask_mode": "renormalize", "backend": "eager"}
    assert row["ssim"] == pytest.approx(m.ssim(x, y, **masked).item(), abs=1e-5)
    assert row["ssim-cos"] == pytest.approx(m.ssim_cos(x, y, **masked).item(), abs=1e-5)
    assert row["psnr"] == pytest.approx(20 * np.log10(255 / error(NOISY.clip(1))), abs=1e-4)
    local = np.load("map.npy")
    assert np.array_equal(np.isnan(local), OUTSIDE[5:-5, 5:-5])
    regions = np.lib.stride_tricks.sliding_window_view(local, (32, 32))
    assert row["ssim-worst"] == pytest.approx(np.nanmean(regions, (2, 3)).min(), abs=1e-5)


def test_no_data_at_several_scales(mssim):
    x, y, known = (np.tile(each, (3, 3)) for each in (NOISY.clip(1), CLEAN, ~OUTSIDE))
    tifffile.imwrite("x.tif", x * known, extratags=[(42113, "s", 0, "0", True)])
    save("y.png", y)
    result = mssim("compare", "y.png", "x.tif", "--json", "-m", "ms-ssim", "--map", "map.png")
    x, y, known = map(torch.tensor, (x, y, known))
    expected = m.ms_ssim(x, y, mask=known, mask_mode="renormalize")
    assert json.loads(result.stdout)[0]["ms-ssim"] == pytest.approx(expected.item(), abs=1e-5)
    assert "no-data" in mssim("compare", "y.png", "x.tif", "-m", "cw-ssim", status=1).stderr


@pytest.mark.parametrize(("per_unit", "unit"), [(84667, 2), (33333.3, 3), (300, 2), (2.5, 1)])
def test_resolution_is_kept_and_scaled(mssim, per_unit, unit):
    tifffile.imwrite("in.tif", NOISY, resolution=(per_unit, per_unit / 2), resolutionunit=unit)
    mssim("denoise", "in.tif", "1.tif", "--noise-std", 20)
    mssim("upscale", "in.tif", "2.tif", "--quick")
    for scale in (1, 2):
        with tifffile.TiffFile(f"{scale}.tif") as file:
            assert file.pages[0].resolutionunit == unit
            expected = (scale * per_unit, scale * per_unit / 2)
            # Older tifffile rounds each resolution that it writes by a few millionths.
            assert file.pages[0].resolution == pytest.approx(expected, rel=1e-5)


def test_resolution_in_other_formats(mssim):
    exif = Image.Exif()
    exif.update({282: 300, 283: 300, 296: 2})
    Image.fromarray(CLEAN).save("in.jpg", dpi=(300, 300), exif=exif)
    mssim("upscale", "in.jpg", "large.jpg", "--quick")
    with Image.open("large.jpg") as image:
        assert (image.info["dpi"], image.getexif()[282]) == ((600, 600), 600)
    tifffile.imwrite("in.tif", NOISY, resolution=(84667, 84667))
    assert not mssim("denoise", "in.tif", "out.png", "--noise-std", 20).stderr
    with Image.open("out.png") as image:
        assert image.info["dpi"] == pytest.approx((84667, 84667))
    assert "resolution" in mssim("denoise", "in.tif", "out.jpg", "--noise-std", 20).stderr


@pytest.mark.parametrize(("ink", "flags"), [(0, []), (255, ["--invert-mask"])])
def test_strokes_on_a_transparent_layer(mssim, ink, flags):
    strokes = np.eye(64, dtype=bool)
    save("scratched.png", np.where(strokes, 255, CLEAN))
    save("mask.png", np.dstack([np.full_like(CLEAN, ink)] * 3 + [strokes * np.uint8(200)]))
    assert not mssim("inpaint", "scratched.png", "out.png", "--mask", "mask.png", *flags).stderr
    result = np.asarray(Image.open("out.png"))
    assert error(result, strokes) < 10
    assert np.array_equal(result[~strokes], CLEAN[~strokes])


@pytest.mark.parametrize("flags", [[], ["--invert-mask"]])
@pytest.mark.parametrize("pixel", [[0], [255], [0, 0], [0, 255]])
def test_a_mask_that_marks_nothing(mssim, pixel, flags):
    save("mask.png", np.full((64, 64, len(pixel)), pixel, np.uint8).squeeze())
    result = mssim("inpaint", "clean.png", "out.png", "--mask", "mask.png", *flags, status=1)
    assert "marks nothing" in result.stderr
    assert not Path("out.png").exists()


def test_a_refused_image_in_a_folder_is_a_failure(mssim):
    save("in/a.png", NOISY)
    Image.fromarray(NOISY).save("in/b.eps")
    Path("in/IM0001").write_bytes(bytes(128) + b"DICM")
    Path("in/notes.txt").write_text("a stray")
    said = mssim("denoise", "in", "out", "--noise-std", 20, status=1).stderr
    assert said.count("error:") == 2
    assert "skipped 1 that are not images: notes.txt" in said
    assert Path("out/a.png").exists()
    assert "is DICOM" in mssim("compare", "clean.png", "in", status=1).stderr


def test_a_read_only_disk_is_found_before_the_work(mssim, monkeypatch):
    def refuse(path, *_, **__):
        raise OSError(errno.EROFS, "Read-only file system", str(path))

    monkeypatch.setattr(Path, "touch", refuse)
    monkeypatch.setattr(Path, "unlink", refuse)
    monkeypatch.setattr("mssim_torch.cli.paths.read", lambda *_, **__: pytest.fail("it was read"))
    for command in (["denoise", "noisy.png"], ["compare", "clean.png", "noisy.png", "--plot"]):
        said = mssim(*command, "out.png", status=1).stderr
        assert said == "error: out.png: cannot be written: Read-only file system\n"


@pytest.mark.parametrize("unit", [1, 40])
def test_floats_need_no_range_to_be_restored(mssim, unit):
    pixels = unit * NOISY.astype(np.float32)
    pixels[9, 9] = 1e7
    tifffile.imwrite("in.tif", pixels)
    mssim("denoise", "in.tif", "out.tif", "--noise-std", 20 * unit)
    expected = restore.denoise_tv(torch.tensor(pixels), noise_std=20 * unit)
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=0.05 * unit, rtol=1e-4)


def test_noise_from_a_file_of_another_range(mssim):
    noise = np.random.default_rng(0).normal(0, 20, CLEAN.shape)
    tifffile.imwrite("bright.tif", (3000 + noise.T).astype(np.float32))
    tifffile.imwrite("in.tif", (CLEAN + noise).astype(np.float32))
    mssim("denoise", "in.tif", "out.tif", "--noise-from", "bright.tif")
    assert error(tifffile.imread("out.tif")) < 11


def test_a_note_on_units(mssim):
    assert "pass 10.2" in mssim("denoise", "noisy.png", "a.png", "--noise-std", 0.04).stderr
    assert not mssim("denoise", "noisy.png", "b.png", "--noise-std", 10.2).stderr
