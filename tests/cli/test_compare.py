"""What `mssim compare` makes of odd files, and its options."""

import contextlib
import csv
import json
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms
from scipy.ndimage import gaussian_filter
from skimage import data as photos
from skimage.color import rgb2ycbcr
from skimage.metrics import structural_similarity

import mssim_torch as m
from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import View, pairs_of
from mssim_torch._file_metrics.windows import Method, local_ssim, worst_region
from mssim_torch.cli.app import Metric
from mssim_torch.io.picture import Picture
from tests import reference
from tests.cli.test_command import CLEAN, NOISY, _images, save, scores  # noqa: F401


@pytest.fixture
def compared(mssim):
    """The SSIM and PSNR of the first pair, and what was said beside them."""

    def run(*arguments):
        result = mssim("compare", *arguments, "--json", "-m", "ssim", "-m", "psnr")
        row = json.loads(result.stdout)[0]
        return pytest.approx([row["ssim"], row["psnr"]], abs=2e-5), result.stderr

    return run


@pytest.mark.parametrize("downsample", [False, True])
def test_bands_give_what_whole_images_give(monkeypatch, downsample):
    monkeypatch.setattr("mssim_torch._file_metrics.pairs._BAND_PIXELS", 20_000)
    clean = reference.photograph()[0, :2].repeat(1, 2, 2)[:, : 701 if downsample else 203, :655]
    x, y = (t.contiguous() for t in (clean + 0.1 * torch.randn_like(clean), clean))
    pairs = pairs_of(*(Picture(t.movedim(0, -1).numpy()) for t in (x, y)), View())
    expected = {
        "ssim": m.ssim(x, y, downsample=downsample),
        "ms-ssim": m.ms_ssim(x, y),
        "ssim-rho": m.ssim_rho(x, y, downsample=downsample),
        "ssim-cos": m.ssim_cos(x, y, downsample=downsample),
        "cw-ssim": m.cw_ssim(x, y),
        "weber": m.weber_distance(x, y, channel_weights=0.5),
        "psnr": -10 * (x - y).square().mean().log10(),
        "ssim-worst": F.avg_pool2d(
            m.ssim_map(x, y, downsample=downsample).mean(0)[None], 32, 1
        ).min(),
    }
    assert list(expected) == named.NAMES == [each.value for each in Metric]
    for name, value in expected.items():
        assert named.score(name, pairs, downsample) == pytest.approx(value.item(), rel=1e-5), name
    whole = m.ssim_map(x, y, downsample=downsample).mean(0)
    torch.testing.assert_close(local_ssim(pairs[0], Method(downsample)), whole, rtol=0, atol=1e-4)


def test_transparency_counts_and_hidden_colour_does_not(compared):
    shape = 255 * (CLEAN > 99).astype(np.uint8)
    save("a.png", np.dstack([CLEAN, shape]))
    save("hidden.png", np.dstack([np.where(shape, CLEAN, NOISY), shape]))
    assert compared("a.png", "hidden.png")[0] == [1, None]
    save("opaque.png", np.dstack([NOISY, 0 * shape + 255]))
    assert compared("clean.png", "opaque.png")[0] == scores(NOISY).tolist()
    save("black.png", np.dstack([0 * CLEAN, shape]))
    save("turned.png", np.dstack([0 * CLEAN, shape.T]))
    over_white = scores(255 - shape, 255 - shape.T)
    assert compared("black.png", "turned.png")[0] == [
        (1 + over_white[0]) / 2,
        over_white[1] + 10 * np.log10(2),
    ]


@pytest.mark.parametrize(("white", "factor"), [(255, 1), (4095, 4095 / 255)])
def test_fewer_bits_than_the_file_has(compared, white, factor):
    for name, pixels in {"a.tif": CLEAN, "b.tif": NOISY}.items():
        tifffile.imwrite(name, (factor * pixels.astype(float)).round().astype(np.uint16))
    assert f"--data-range {white}" in compared("a.tif", "b.tif")[1]
    found, said = compared("a.tif", "b.tif", "--data-range", white)
    assert (found.expected, said) == (pytest.approx(scores(NOISY), rel=1e-3), "")


def test_a_range_meant_for_the_other_file(compared):
    np.save("a.npy", CLEAN * 1.0)
    tifffile.imwrite("b.tif", NOISY.astype(np.uint16) * 257)
    found, said = compared("a.npy", "b.tif", "--data-range", 255)
    assert found == scores(NOISY).tolist()
    assert "white is 65535" in said


def test_profiles_that_differ(compared):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    other = srgb.replace("sRGB".encode("utf-16-be"), "Wide".encode("utf-16-be"))
    for name, profile in {"srgb.png": srgb, "wide.png": other}.items():
        Image.fromarray(CLEAN).convert("RGB").save(name, icc_profile=profile)
    assert compared("clean.png", "srgb.png")[1] == compared("wide.png", "wide.png")[1] == ""
    assert "colour profile (Wide" in compared("srgb.png", "wide.png")[1]


def test_stacks_and_volumes(compared, mssim):
    clean, noisy = (np.stack([np.roll(each, i, 0) for i in range(12)]) for each in (CLEAN, NOISY))
    noisy[0] = clean[0]
    tifffile.imwrite("a.tif", clean)
    np.save("b.npy", noisy)
    in_3d = scores(noisy, clean)
    by_frame = np.mean([scores(*pair)[0] for pair in zip(noisy[1:], clean[1:], strict=True)])
    assert compared("a.tif", "b.npy")[0] == [(1 + 11 * by_frame) / 12, in_3d[1]]
    assert compared("a.tif", "b.npy", "--volume", "--map", "map.npy")[0] == in_3d.tolist()
    assert np.load("map.npy").shape == (2, 54, 54)
    assert "in 12 frames" in mssim("compare", "a.tif", "clean.png", status=1).stderr


def test_luma_and_crop_as_upscaling_papers(compared):
    pair = [np.dstack([each, each.T, each[::-1]]) for each in (CLEAN, NOISY)]
    for name, pixels in zip(("a.png", "b.png"), pair, strict=True):
        save(name, pixels)
    y, x = (torch.tensor(rgb2ycbcr(each)[None, None, 4:-4, 4:-4, 0]) / 255 for each in pair)
    expected = [reference.ssim(x, y).item(), -10 * (x - y).square().mean().log10().item()]
    assert compared("a.png", "b.png", "--luma", "--crop", 4)[0] == expected


def test_one_reference_and_a_threshold(mssim):
    save("all/same.ppm", CLEAN)
    save("all/sub/noisy.jp2", NOISY)
    assert "mean of 2" in mssim("compare", "clean.png", "all", "--fail-below", 0.1).stdout
    (line,) = mssim(
        "compare", "clean.png", "all", "--fail-below", 0.9, status=3
    ).stderr.splitlines()
    assert "noisy.jp2: ssim is below 0.9" in line


def test_linked_and_unreadable_folders(mssim, monkeypatch):
    save("elsewhere/a.png", NOISY)
    save("all/locked/b.png", NOISY)
    with contextlib.suppress(OSError):
        os.symlink("../elsewhere", "all/linked", target_is_directory=True)
        os.symlink("../all", "elsewhere/back", target_is_directory=True)
    if not os.path.isdir("all/linked"):
        pytest.skip("Windows has symbolic links only in developer mode, and Wine has none")
    entries = Path.iterdir

    def guarded(path):  # permissions would not stop a superuser
        if path.name == "locked":
            raise PermissionError(13, "Permission denied")
        return entries(path)

    monkeypatch.setattr(Path, "iterdir", guarded)
    result = mssim("compare", "clean.png", "all", "--json", status=1)
    assert [Path(row["distorted"]).name for row in json.loads(result.stdout)] == ["a.png"]
    assert "skipped 1" in result.stderr
    assert "locked: is skipped: Permission denied" in result.stderr


def test_the_colour_scale(mssim):
    mssim("compare", "clean.png", "noisy.png", "--map", "plain.png")
    mssim("compare", "clean.png", "noisy.png", "--map", "scaled.png", "--colour-scale")
    plain, scaled = (np.array(Image.open(name)) for name in ("plain.png", "scaled.png"))
    assert np.array_equal(scaled[:54, :54], plain)
    np.testing.assert_allclose(scaled[62, [0, -1]], [[68, 1, 84], [253, 231, 36]], atol=3)


def matlab(x, y):
    """As its manual has it: every axis is blurred, colours too, over a repeated border."""
    x, y = x / 255, y / 255
    mx, my, xx, yy, xy = (
        gaussian_filter(each, 1.5, mode="nearest", radius=5) for each in (x, y, x * x, y * y, x * y)
    )
    luminance = (2 * mx * my + 1e-4) / (mx**2 + my**2 + 1e-4)
    return luminance * (2 * (xy - mx * my) + 9e-4) / (xx + yy - mx**2 - my**2 + 9e-4)


@pytest.mark.parametrize("is_colour", [False, True])
def test_other_conventions(mssim, monkeypatch, is_colour):
    monkeypatch.setattr("mssim_torch._file_metrics.pairs._BAND_PIXELS", 1000)
    y = photos.astronaut()[60:160, 170:230] if is_colour else CLEAN
    x = np.random.default_rng(0).normal(y, 15).clip(0, 255).astype(np.uint8)
    save("x.png", x)
    save("y.png", y)

    def score(convention, *more):
        result = mssim("compare", "y.png", "x.png", "--json", "--as", convention, *more)
        return json.loads(result.stdout)[0]

    peer = structural_similarity(x, y, channel_axis=2 if is_colour else None)
    assert score("skimage")["ssim"] == pytest.approx(peer, abs=1e-6)
    expected = matlab(x, y)
    assert score("matlab", "--map", "m.npy")["ssim"] == pytest.approx(expected.mean(), abs=1e-6)
    np.testing.assert_allclose(np.load("m.npy"), np.atleast_3d(expected).mean(2), atol=1e-5)
    assert list(score("ffmpeg"))[2:] == ["ssim", *("RGB" if is_colour else "Y"), "dB"]
    for wrong in (["-m", "psnr"], ["--downsample"]):
        assert (
            "--as" in mssim("compare", "y.png", "x.png", "--as", "matlab", *wrong, status=1).stderr
        )


@settings(max_examples=25)
@given(st.integers(3, 120), st.integers(3, 120), st.integers(0, 99))
def test_the_worst_region_is_the_lowest_mean(height, width, seed):
    generator = np.random.default_rng(seed)
    y = generator.random((height, width))
    x = y + generator.normal(size=y.shape) * gaussian_filter(generator.random(y.shape), 3) ** 4
    sides = [min(11, side - 1 | 1) for side in y.shape]
    x32, y32 = x.astype(np.float32), y.astype(np.float32)
    local = m.ssim_map(*map(torch.from_numpy, (x32, y32)), window_size=sides, spatial_dims=2)
    region = [min(32, side) for side in local.shape]
    means = F.avg_pool2d(local.double()[None], region, 1)[0]
    with mock.patch("mssim_torch._file_metrics.pairs._BAND_PIXELS", 1):
        (pair,) = pairs_of(Picture(x32[..., None]), Picture(y32[..., None]), View())
        found = worst_region(pair, False)
    assert found.score == pytest.approx(means.min().item(), abs=1e-6)
    top = int(found.y - (region[0] + sides[0] - 1) / 2)
    left = int(found.x - (region[1] + sides[1] - 1) / 2)
    assert means[top, left].item() == pytest.approx(found.score, abs=1e-6)


@pytest.mark.parametrize("options", [[], ["--crop", "20"], ["--downsample"]])
def test_a_black_square_cannot_hide(mssim, options):
    damaged = photos.astronaut()
    save("y.png", damaged)
    damaged[50:90, 350:390] = 0
    save("x.png", damaged)
    mssim("compare", "y.png", "x.png", "--fail-below", 0.98, *options)
    worst = ["-m", "ssim-worst", "--json", "--fail-below", 0.9, *options]
    (row,) = json.loads(mssim("compare", "y.png", "x.png", *worst, status=3).stdout)
    assert [row["region_x"], row["region_y"]] == pytest.approx([370, 70], abs=10)


def test_names_stay_paths_in_csv(mssim):
    names = [
        "Screenshot 9.41\u202fAM.png",
        "写真\u3000一.png",
        "می\u200cخواهم.png",
        "👩\u200d💻.png",
    ]
    for name in [*names, "gnp.\u202eexe.png"]:
        save(f"folder/{name}", NOISY)
    printed = mssim("compare", "clean.png", "folder", "--csv").stdout_bytes.decode()
    cells = [Path(row["distorted"]) for row in csv.DictReader(printed.splitlines())]
    assert sorted(each.name for each in cells if each.exists()) == sorted(names)
    assert "\u202e" not in printed
