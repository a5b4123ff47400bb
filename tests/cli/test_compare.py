"""What `mssim compare` makes of odd files, and its options."""

import contextlib
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms
from skimage.color import rgb2ycbcr

import mssim_torch as m
from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import View, pairs_of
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
    }
    assert list(expected) == named.NAMES == [each.value for each in Metric]
    for name, value in expected.items():
        assert named.score(name, pairs, downsample) == pytest.approx(value.item(), rel=1e-5), name
    whole = m.ssim_map(x, y, downsample=downsample).mean(0)
    torch.testing.assert_close(named.local_ssim(pairs[0], downsample), whole, rtol=0, atol=1e-4)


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
