"""Kernels, masks, volumes and transparency in the restoring commands."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import color
from skimage import data as photos

from benchmarks.real_blur import beads
from mssim_torch.io.read import read
from tests.cli.test_command import CLEAN, save, scores
from tests.restore.test_inverse import HOOK
from tests.restore.test_real_blur import BELL
from tests.restore.test_sensors import SCENE, bayer
from tests.restore.test_volumes import phantom

KNOWN = np.random.default_rng(0).random(CLEAN.shape) > 0.3
DISC = np.hypot(*(np.indices((32, 32)) - 15.5)) < 11


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pixels(name):
    return read(Path(name), 1).colour.squeeze()


def test_deblur_with_a_kernel(mssim):
    whole = ndimage.convolve(photos.camera().astype(float), np.pad(HOOK, ((0, 1), (0, 1))))
    blurred = np.random.default_rng(0).normal(whole[100:164, 200:264], 2).round().clip(0, 255)
    save("blurred.png", blurred.astype(np.uint8))
    save("kernel.png", np.uint8(200) * (HOOK > 0))
    np.save("kernel.npy", HOOK)
    mssim("deblur", "blurred.png", "tv.png", "--kernel", "kernel.png")
    mssim("deblur", "blurred.png", "sparse.png", "--kernel", "kernel.npy", "--method", "sparse")
    before, tv, sparse = (scores(pixels(f"{name}.png"))[1] for name in ("blurred", "tv", "sparse"))
    assert min(tv, sparse) > before + 4


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (np.ones((0, 3)), "has 3×0 pixels"),
        (np.full((5, 5), np.inf), "NaN or infinity"),
        (np.zeros((5, 5)), "positive sum"),
        (np.ones((70, 9)), "--kernel must be no larger than the image"),
    ],
)
def test_bad_kernels(mssim, kernel, message):
    save("in.png", CLEAN)
    np.save("kernel.npy", kernel)
    arguments = "deblur", "in.png", "out.png", "--kernel", "kernel.npy"
    assert message in mssim(*arguments, status=1).stderr
    assert "not both" in mssim(*arguments, "--sigma", "1", status=1).stderr
    assert not Path("out.png").exists()


def test_inpaint_by_a_mask_its_inverse_and_nan(mssim):
    save("in/a.png", CLEAN * KNOWN)
    save("masks/a.bmp", KNOWN.astype(np.uint8))
    save("holes.png", ~KNOWN)
    np.save("nan.npy", np.where(KNOWN, CLEAN / 255, np.nan))
    mssim("inpaint", "in", "out", "--mask", "masks")
    mssim("inpaint", "in/a.png", "inverted.png", "--mask", "holes.png", "--invert-mask")
    mssim("inpaint", "nan.npy", "filled.npy", "--reference", "in/a.png")
    result = pixels("out/a.png")
    assert scores(result)[1] > 30
    assert np.array_equal(result[KNOWN], CLEAN[KNOWN])
    assert np.array_equal(result, pixels("inverted.png"))
    assert np.array_equal(np.load("filled.npy")[KNOWN], CLEAN[KNOWN] / 255)
    assert np.abs(255 * np.load("filled.npy") - result).mean() < 0.5


def test_inpaint_says_what_is_wrong_with_a_mask(mssim):
    save("in.png", CLEAN)
    save("small.png", KNOWN[:9])
    save("black.png", np.zeros_like(CLEAN))
    inpaint = "inpaint", "in.png", "out.png"
    assert "pass --mask" in mssim(*inpaint, status=1).stderr
    assert "has 64×9" in mssim(*inpaint, "--mask", "small.png", status=1).stderr
    assert "marks nothing" in mssim(*inpaint, "--mask", "black.png", status=1).stderr


def test_denoise_a_volume(mssim):
    clean = phantom(32)[0, 0, :12].numpy()
    noisy = np.random.default_rng(0).normal(clean, 0.1).astype(np.float32)
    tifffile.imwrite("in.tif", noisy)
    sparse = "--method", "sparse", "--noise-std", "0.1"
    mssim("denoise", "in.tif", "slices.tif", *sparse)
    mssim("denoise", "in.tif", "whole.tif", "--volume", *sparse)
    slices, whole = (np.square(pixels(name) - clean).mean() for name in ("slices.tif", "whole.tif"))
    assert whole < 0.8 * slices
    save("flat.png", CLEAN)
    assert "needs a stack" in mssim("denoise", "flat.png", "o.png", "--volume", status=1).stderr


def test_upscale_quickly_and_with_noise(mssim):
    save("in.png", np.random.default_rng(0).normal(128, 5, (24, 24)).astype(np.uint8))
    mssim("upscale", "in.png", "quick.png", "--quick")
    mssim("upscale", "in.png", "calm.png", "--noise-std", "5")
    assert pixels("calm.png").std() < 2 < pixels("quick.png").std()


@pytest.mark.parametrize(
    "command",
    [
        ["upscale"],
        ["denoise"],
        ["denoise", "--method", "sparse", "--noise-std", "20"],
        ["deblur"],
        ["inpaint", "--mask", "mask.png"],
    ],
    ids=" ".join,
)
def test_hidden_colour_neither_leaks_nor_is_lost(mssim, command):
    save("mask.png", KNOWN[:32, :32])
    alpha = np.uint8(255) * DISC
    noise = np.random.default_rng(0).integers(0, 255, (32, 32, 3))
    for name, hidden in {"black": 0, "noise": noise}.items():
        colour = np.where(DISC[..., None], (255, 220, 0), hidden).astype(np.uint8)
        save(f"{name}.png", np.dstack([colour, alpha]))
        mssim(command[0], f"{name}.png", f"{name}.tif", *command[1:])
        result = read(Path(f"{name}.tif"))
        assert np.abs(result.colour[result.alpha[..., 0] > 0] - (255, 220, 0)).max() <= 1
        assert command == ["upscale"] or np.array_equal(result.colour[~DISC], colour[~DISC])


@pytest.mark.parametrize("command", ["upscale", "deblur"])
def test_premultiplied_colour_keeps_to_its_alpha(mssim, command):
    alpha = ndimage.gaussian_filter(DISC.astype(np.float32), 1)[..., None]
    tifffile.imwrite("in.tif", alpha * np.float32([1, 0.5, 0, 1]), extrasamples=["assocalpha"])
    mssim(command, "in.tif", "out.tif")
    result = tifffile.imread("out.tif")
    assert np.abs(result - result[..., 3:] * (1, 0.5, 0, 1)).max() < 1e-3


def test_a_mosaic_and_its_sensor(mssim):
    clean = 200 * bayer(SCENE**2.2)[0].numpy()
    raw = np.uint16(100 + 4 * np.random.default_rng(0).poisson(clean))
    tifffile.imwrite("raw.tif", raw)
    denoise = "denoise", "raw.tif", "out.tif", "--overwrite", "--data-range", "1023"
    for flags in ([], ["--gain", "4", "--black-level", "100"], ["--mosaic"]):
        assert ("--no-mosaic" in mssim(*denoise, *flags).stderr) == ("--mosaic" not in flags)
        assert np.std(pixels("out.tif") - 4 * clean) < 0.75 * np.std(raw - 4 * clean)
    assert "mosaic" not in mssim(*denoise, "--no-mosaic").stderr
    assert "need --gain" in mssim(*denoise, "--read-noise", "2", status=1).stderr
    assert "not both" in mssim(*denoise, "--gain", "2", "--noise-std", "2", status=1).stderr


def test_kernels_as_users_bring_them(mssim):
    save("in.png", ndimage.convolve(CLEAN, BELL)[:32, :32])
    np.save("true.npy", BELL)
    np.save("corner.npy", np.fft.ifftshift(BELL))
    bright = 250 * BELL / BELL.max()
    save("photo.png", np.uint8(np.dstack([bright + 4, bright / 2 + 2, 0 * bright]).round()))
    save("colours.png", np.uint8(np.dstack([bright, bright, np.roll(bright, 2, 0)])))
    deblur = "deblur", "in.png", "out.png", "--overwrite", "--kernel"
    mssim(*deblur, "true.npy")
    expected = pixels("out.png").astype(float)
    for name, note in {"corner.npy": "in the corner", "photo.png": "background of 1.6%"}.items():
        assert note in mssim(*deblur, name).stderr
        assert np.abs(pixels("out.png") - expected).mean() < 1
    assert "for each colour" in mssim(*deblur, "colours.png", status=1).stderr


def test_deblur_in_linear_light(mssim):
    light = color.rgb2xyz(np.dstack([photos.camera()[214:298, 214:298]] * 3))[..., 1]
    blurred = ndimage.convolve(light, np.pad(HOOK, ((0, 1), (0, 1))))[10:-10, 10:-10]
    codes = color.xyz2rgb(blurred[..., None] * [0.95047, 1, 1.08883])[..., 1]
    save("in.png", np.uint8((255 * codes).round()))
    np.save("kernel.npy", HOOK)
    for name, flags in {"plain.png": [], "linear.png": ["--linear"]}.items():
        mssim("deblur", "in.png", name, "--kernel", "kernel.npy", "--method", "sparse", *flags)
    sharp = photos.camera()[224:288, 224:288].astype(float)
    assert np.std(pixels("linear.png") - sharp) < 0.7 * np.std(pixels("plain.png") - sharp)


def test_deblur_a_volume(mssim):
    sharp = beads((16, 24, 24), count=5, radius=2, seed=0).numpy()
    tifffile.imwrite("in.tif", ndimage.gaussian_filter(sharp, (1.5, 1, 1)))
    np.save(
        "kernel.npy", ndimage.gaussian_filter(np.pad([[[1.0]]], 5), (1.5, 1, 1), mode="constant")
    )
    deblur = "deblur", "in.tif", "out.tif", "--overwrite"
    for flags in (["--sigma", "1.5,1,1"], ["--kernel", "kernel.npy"]):
        mssim(*deblur, "--volume", *flags)
        assert np.std(pixels("out.tif") - sharp) < 0.7 * np.std(pixels("in.tif") - sharp)
    assert "pass --volume" in mssim(*deblur, "--kernel", "kernel.npy", status=1).stderr
    for sigma in ("1.5,1,1", "1,5", "wide"):
        assert "such as 1.5" in mssim(*deblur, "--sigma", sigma, status=1).stderr
