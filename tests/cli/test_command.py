import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageFilter
from scipy.ndimage import gaussian_filter
from skimage import data as photos
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from mssim_torch.io.picture import Picture
from mssim_torch.io.read import read
from mssim_torch.io.write import write

CLEAN = photos.camera()[100:164, 200:264]
NOISY = np.random.default_rng(0).normal(CLEAN, 20).clip(0, 255).astype(np.uint8)


def scores(image, clean=CLEAN):
    wang = {"gaussian_weights": True, "use_sample_covariance": False}
    return np.array(
        [structural_similarity(image, clean, **wang), peak_signal_noise_ratio(clean, image)]
    )


def save(name, pixels):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(name)


@pytest.fixture(autouse=True)
def _images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("clean.png", CLEAN)
    save("noisy.png", NOISY)


def test_compare_grey_with_deep_colour(mssim):
    write(Path("deep.tif"), Picture(np.dstack([NOISY.astype(np.uint16) * 257] * 3)), False)
    names = ["ssim", "psnr", "ssim-rho", "ssim-cos", "weber"]
    options = [word for name in names for word in ("--metric", name)]
    plain, deep = (
        json.loads(mssim("compare", "clean.png", f, "--json", *options).stdout)[0]
        for f in ("noisy.png", "deep.tif")
    )
    assert [plain["ssim"], plain["psnr"]] == pytest.approx(scores(NOISY), abs=1e-5)
    assert [deep[name] for name in names] == pytest.approx(
        [plain[name] for name in names], abs=1e-6
    )
    assert (
        json.loads(mssim("compare", "clean.png", "clean.png", "--json", "-m", "psnr").stdout)[0][
            "psnr"
        ]
        is None
    )


def test_heat_map(mssim):
    mssim("compare", "clean.png", "noisy.png", "--map", "map.png")
    mssim("compare", "clean.png", "noisy.png", "--map", "map.npy")
    assert read(Path("map.png")).colour.shape == (54, 54, 3)
    assert np.load("map.npy").mean() == pytest.approx(scores(NOISY)[0], abs=1e-5)


def test_folders_with_strays_and_bad_files(mssim):
    for first, second in [
        ("é b.png", "e\u0301 b.TIF"),
        ("sub/c.bmp", "sub/c.bmp"),
        ("bad.png", "bad.png"),
    ]:
        save(f"a/{first}", CLEAN)
        save(f"b/{second}", NOISY)
    save("a/alone.png", CLEAN)
    for name in ("b/bad.png", "b/notes.txt", "b/._c.png"):
        Path(name).write_text("no image")
    result = mssim("compare", "a", "b", "--csv", status=1)
    rows = list(csv.DictReader(result.stdout.splitlines()))
    assert [float(row["ssim"]) for row in rows] == pytest.approx([scores(NOISY)[0]] * 2, abs=1e-5)
    assert [line.split()[1].replace(os.sep, "/") for line in result.stderr.splitlines()] == [
        "b:",
        "b/bad.png:",
        "a/alone.png:",
    ]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        pytest.param(
            "=cmd[red]\x1b[2J\n,x.png",
            r"=cmd[red]\x1b[2J\n,x.png",
            marks=pytest.mark.skipif(os.name == "nt", reason="Windows has no such file names"),
        ),
        ("=cmd[red]\x9b2J\u2028,x.png", r"=cmd[red]\x9b2J\u2028,x.png"),
    ],
    ids=["ascii", "unicode"],
)
def test_names_stay_text(mssim, name, shown):
    save(name, CLEAN)
    table, sheet = (mssim("compare", name, name, *flags).stdout for flags in ([], ["--csv"]))
    assert shown in table
    assert list(csv.reader(sheet.splitlines()))[1][0] == f"'{shown}"
    assert json.loads(mssim("compare", name, name, "--json").stdout)[0]["reference"] == name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare clean.png missing.png", "missing.png: no such file"),
        ("compare clean.png small.png", "has size 30×64, but clean.png has size 64×64"),
        ("compare . clean.png", "must be a folder"),
        ("compare clean.png noisy.png --crop 32", "leaves nothing"),
        ("compare clean.png noisy.png --volume", "needs a stack"),
        ("compare clean.png noisy.png -m weber --fail-below 1", "rises with quality"),
        ("compare clean.png noisy.png --data-range 1e300", "--data-range must be from"),
        ("deblur noisy.png out.png --noise-std 1e30", "at most 10 times"),
        ("denoise noisy.png out.png --strength 1e300", "--strength must be from"),
        ("denoise noisy.png out.png --format tif", "for folders"),
        ("denoise . out --format pdf", "--format must be one of"),
        ("upscale noisy.png out.png --reference clean.png", "will have size 128×128"),
        ("compare clean.png noisy.png --json --csv", "not both"),
        ("compare clean.png noisy.png -m ms-ssim", "161 pixels"),
        ("compare clean.png noisy.png --map noisy.png", "--overwrite"),
        ("denoise noisy.png clean.png", "--overwrite"),
        ("denoise noisy.png out.png --device tpu9", "--device tpu9"),
        ("denoise noisy.png out.png --noise-std -1", "--noise-std must be positive"),
        ("denoise noisy.png out.png --reference small.png", "has size"),
        ("denoise noisy.png out.png --noise-std 1 --noise-from clean.png", "not both"),
        ("denoise noisy.png clean.png/out.png", "clean.png"),
        ("upscale noisy.png out.png --scale 5", "--scale"),
        ("upscale noisy.png out.png --dictionary clean.png", "not a dictionary file"),
    ],
)
def test_errors_are_one_line_and_change_nothing(mssim, arguments, message):
    save("small.png", CLEAN[:, :30])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (line,) = mssim(*arguments.split(), status=1).stderr.splitlines()
    assert message in line
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("method", ["tv", "sparse"])
def test_denoise_keeps_depth_and_alpha(mssim, method):
    deep = NOISY[..., None].astype(np.uint16) * 257
    write(Path("in/a.PNG"), Picture(deep, 65535 - deep), False)
    save("truth/a.bmp", CLEAN)
    for again in ([], ["--overwrite"]):  # the output folder's files are not inputs
        printed = mssim(
            "denoise", "in", "in/out", "--method", method, "--reference", "truth", *again
        ).stdout
    (result,) = map(read, Path("in/out").iterdir())
    assert np.array_equal(result.alpha, 65535 - deep)
    reached = scores((result.colour[..., 0] / 257).round().astype(np.uint8))
    assert (reached > scores(NOISY) + np.array([0.1, 4])).all()
    assert (
        printed.split()[-1] == mssim("compare", "truth", "in/out", "-m", "psnr").stdout.split()[-1]
    )


def test_denoise_says_what_it_did_with_outliers(mssim):
    sky = np.random.default_rng(0).normal(40, 3, (128, 128)).astype(np.uint8)
    is_hot = np.random.default_rng(1).random(sky.shape) < 0.003
    save("hot.png", np.where(is_hot, 255, sky).astype(np.uint8))
    replaced = mssim("denoise", "hot.png", "a.png")
    assert "outliers in" in replaced.stderr
    assert "--keep-outliers" in replaced.stderr
    assert read(Path("a.png")).colour.max() < 60
    assert "outliers" not in mssim("denoise", "hot.png", "b.png", "--keep-outliers").output
    assert read(Path("b.png")).colour[is_hot].min() > 200


def test_denoise_names_the_flag_when_in_doubt(mssim):
    clean = photos.grass()[:256:2, :256:2]
    save("grass.png", np.random.default_rng(0).normal(clean, 12).clip(0, 255).astype(np.uint8))
    assert "--strength, such as to 2" in mssim("denoise", "grass.png", "a.png").stderr
    mssim("denoise", "grass.png", "b.png", "--strength", 2)
    weak, strong = (scores(read(Path(n)).colour[..., 0], clean)[1] for n in ("a.png", "b.png"))
    assert strong > weak
    assert "--strength" not in mssim("denoise", "grass.png", "c.png", "--noise-std", 2).stderr


def test_deblur(mssim):
    blurred = np.asarray(Image.fromarray(CLEAN).filter(ImageFilter.GaussianBlur(1.5)))
    save("blurred.png", blurred)
    printed = mssim("deblur", "blurred.png", "out.png", "--reference", "clean.png").stdout
    reached = scores(read(Path("out.png")).colour[..., 0])
    assert (reached > scores(blurred) + np.array([0.03, 1])).all()
    assert float(printed.split()[-1]) == pytest.approx(reached[1], abs=1e-4)


def test_deblurring_does_not_sharpen_coarse_noise(mssim):
    clean = photos.camera()[40:200, 140:300]
    grain = gaussian_filter(np.random.default_rng(0).normal(0, 20, clean.shape), 0.7)
    damaged = (gaussian_filter(clean / 1, 1.5) + grain).clip(0, 255).round().astype(np.uint8)
    save("damaged.png", damaged)
    assert "when coarse" in mssim("deblur", "damaged.png", "out.png").stderr
    reached = scores(read(Path("out.png")).colour[..., 0], clean)
    assert (reached > scores(damaged, clean) + np.array([0.1, 1])).all()


def test_the_noise_is_reported_and_can_be_estimated_once(mssim):
    flat = np.random.default_rng(1).normal(128, 20, (128, 128)).round().astype(np.uint8)
    save("flat.png", flat)
    save("in/a.png", NOISY)
    save("in/b.png", NOISY[::-1])
    assert len(mssim("denoise", "in", "each").stderr.splitlines()) == 2
    (line,) = mssim("denoise", "in", "once", "--noise-from", "flat.png").stderr.splitlines()
    assert line.startswith("flat.png: noise of σ")
    assert float(line.split()[4].strip(",")) == pytest.approx(20, rel=0.05)
    mssim("denoise", "in", "given", "--noise-std", "20")
    once, given = (read(Path(folder, "a.png")).colour[..., 0] for folder in ("once", "given"))
    assert scores(once, given)[1] > 45


def test_train_and_upscale(mssim):
    mssim(
        "train-dictionary",
        "own.npz",
        "clean.png",
        "--scale",
        "3",
        "--atoms",
        "16",
        "--iterations",
        "1",
    )
    save("alpha.png", np.dstack([CLEAN, NOISY])[:20])
    mssim("upscale", "alpha.png", "large.png", "--dictionary", "own.npz")
    large = read(Path("large.png"))
    assert large.colour.shape == large.alpha.shape == (60, 192, 1)
    assert np.abs(large.colour[1::3, 1::3, 0] - CLEAN[:20].astype(int)).mean() < 5


def test_info_and_a_missing_extra(mssim, python):
    assert "backend numba   works on cpu" in mssim("info").stdout
    script = """
import sys, mssim_torch.cli
sys.modules["typer"] = None
try: mssim_torch.cli.main()
except SystemExit as stop: print(stop)
"""
    assert (
        python("-c", script).stdout
        == 'error: typer is not installed: pip install "mssim_torch[cli]"\n'
    )


@pytest.mark.slow
def test_ranks_share_a_folder(torchrun, tmp_path):
    for name in "abc":
        save(f"in/{name}.png", NOISY)
    printed = torchrun("-m", "mssim_torch", "denoise", tmp_path / "in", tmp_path / "out").stdout
    assert [line.split()[1][-5:] for line in printed.splitlines() if ".png" in line] == [
        "a.png",
        "b.png",
        "c.png",
    ]
    assert len(list(Path("out").iterdir())) == 3
