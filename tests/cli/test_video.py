"""`mssim compare` on videos, beside FFmpeg's filters and scikit-image."""

import csv
import io
import json
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import structural_similarity

from tests.cli.test_command import save
from tests.videos import FRAMES, decoded, encode, noisy, planes, scored_by_ffmpeg, tag_as_turned

WANG = {"gaussian_weights": True, "use_sample_covariance": False}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rows(mssim):
    return lambda *arguments: json.loads(mssim("compare", *arguments, "--json").stdout)


def lossless(name, frames=FRAMES, **options):
    return encode(Path(name), frames, "ffv1", **options)


def by_scikit_image(x_path, y_path, white=255, count=3):
    """For each frame, with the planes weighted by their pixels."""
    scores = []
    for x, y in zip(decoded(x_path), decoded(y_path), strict=True):
        pairs = list(zip(planes(x), planes(y), strict=True))[:count]
        own = [structural_similarity(*pair, data_range=white, **WANG) for pair in pairs]
        scores.append(np.average(own, weights=[pair[0].size for pair in pairs]))
    return scores


@pytest.mark.parametrize(
    ("pixels", "white"), [("yuv420p", 255), ("yuv422p10le", 1023), ("yuv444p12le", 4095)]
)
def test_stored_planes_are_scored_at_their_depth(rows, pixels, white):
    distorted = noisy(FRAMES, np.array([3, 3, 3, 3, 3, 30, 3, 3])[:, None, None, None])
    y, x = lossless("y.mkv", pixels=pixels), lossless("x.mkv", distorted, pixels=pixels)
    expected = by_scikit_image(x, y, white)
    (row,) = rows(y, x)
    assert row["ssim"] == pytest.approx(np.mean(expected), abs=1e-5)
    assert (row["frames"], row["worst_frame"]) == (8, 5)
    assert row["worst_score"] == pytest.approx(expected[5], abs=1e-5)
    frames = rows(y, x, "--per-frame")
    assert [each["ssim"] for each in frames] == pytest.approx(expected, abs=1e-5)
    assert [(each["frame"], each["time"]) for each in frames] == [(n, n / 25) for n in range(8)]
    luma = np.mean(by_scikit_image(x, y, white, 1))
    assert rows(y, x, "--luma")[0]["ssim"] == pytest.approx(luma, abs=1e-5)
    assert rows(y, x, "-m", "weber")[0]["worst_frame"] == 5


@pytest.mark.parametrize("pixels", ["yuv420p", "yuv422p10le", "gbrp10le", "gray"])
@pytest.mark.parametrize("scene", ["photograph", "near black"])
def test_as_ffmpeg(rows, monkeypatch, pixels, scene):
    """The widths suit the filter's assembly, which takes windows four at a time."""
    monkeypatch.setattr("mssim_torch._file_metrics.pairs._BAND_PIXELS", 3500)
    clean = FRAMES[:, :79, :106] * np.uint8(scene == "photograph")
    clean = clean if pixels.startswith("yuv") else clean[:, :, :101]
    distorted = noisy(clean, 12 if scene == "photograph" else 1)
    y = lossless("y.mkv", clean, pixels=pixels, full=True)
    x = lossless("x.mkv", distorted, pixels=pixels, full=True)
    theirs = scored_by_ffmpeg("ssim", x, y)
    for ours, expected in zip(rows(y, x, "--as", "ffmpeg", "--per-frame"), theirs, strict=True):
        assert ours["dB"] == pytest.approx(expected["dB"], abs=1e-3)
        for key in expected.keys() - {"dB"}:
            assert ours[key.replace("All", "ssim")] == pytest.approx(expected[key], abs=3e-6)
    (row,) = rows(y, x, "--as", "ffmpeg", "-m", "ssim", "-m", "psnr")
    overall = np.mean([each["All"] for each in theirs])
    assert [row["ssim"], row["dB"]] == pytest.approx([overall, -10 * np.log10(1 - overall)], 1e-4)
    error = np.mean([each["mse_avg"] for each in scored_by_ffmpeg("psnr", x, y)])
    white = 1023 if "10" in pixels else 255
    assert row["psnr"] == pytest.approx(10 * np.log10(white**2 / error), abs=1e-3)


@pytest.mark.parametrize(
    "other",
    [
        {"full": True, "matrix": "ITU601"},
        {"matrix": "ITU709"},
        {"pixels": "yuv444p10le", "matrix": "ITU601"},
        {"pixels": "bgr0"},
    ],
    ids=str,
)
def test_another_format_shows_the_same_picture(mssim, other):
    lossless("y.mkv", pixels="yuv444p", matrix="ITU601")
    lossless("x.mkv", **{"pixels": "yuv444p", **other})
    result = mssim("compare", "y.mkv", "x.mkv", "--json", "-m", "psnr")
    assert json.loads(result.stdout)[0]["psnr"] > 45
    assert result.stderr.count("scored in RGB") == 1
    result = mssim("compare", "y.mkv", "x.mkv", "--json", "--as", "ffmpeg")
    assert json.loads(result.stdout)[0]["ssim"] > 0.99
    assert "is converted" in result.stderr


def test_a_missing_matrix_and_a_packed_layout_change_nothing(mssim):
    lossless("y.mkv", pixels="yuv422p", matrix="ITU601")
    lossless("bare.mkv", pixels="yuv422p")
    result = mssim("compare", "y.mkv", "bare.mkv", "--json")
    assert (json.loads(result.stdout)[0]["ssim"], result.stderr) == (1, "")
    encode(Path("packed.avi"), decoded("y.mkv"), "rawvideo", "yuyv422")
    result = mssim("compare", "y.mkv", "packed.avi", "--json")
    assert (json.loads(result.stdout)[0]["ssim"], result.stderr) == (1, "")


@pytest.mark.parametrize(
    ("matrix", "stored"),
    [
        ((0, 1, -1, 0), np.rot90(FRAMES, 1, (1, 2))),  # a phone's: show it turned clockwise
        ((0, -1, 1, 0), np.rot90(FRAMES, -1, (1, 2))),
        ((-1, 0, 0, -1), FRAMES[:, ::-1, ::-1]),
        ((-1, 0, 0, 1), FRAMES[:, :, ::-1]),
    ],
    ids=["90", "270", "180", "mirrored"],
)
def test_rotation_is_followed(rows, matrix, stored):
    lossless("y.mkv", pixels="bgr0")
    tag_as_turned(encode(Path("x.mov"), stored, "png", "rgb24"), *matrix)
    assert rows("y.mkv", "x.mov")[0]["ssim"] == 1
    for number, frame in enumerate(FRAMES):
        save(f"frames/{number}.png", frame)
    assert rows("frames", "x.mov")[0]["ssim"] == 1


def test_a_folder_of_frames_goes_by_its_numbers(rows, mssim):
    video = encode(Path("a.mp4"), FRAMES)
    frames = [frame.to_ndarray(format="rgb24") for frame in decoded(video)]
    for number, frame in enumerate(frames, 6):
        save(f"frames/take{number}.png", frame)
    assert rows(video, "frames")[0]["ssim"] == rows("frames", video)[0]["ssim"] == 1
    np.save("stack.npy", np.stack(frames))
    assert rows("stack.npy", video)[0]["ssim"] == 1
    Path("frames/take7.png").unlink()
    assert "has 7 frames, but a.mp4 has 8" in mssim("compare", video, "frames", status=1).stderr


def test_folders_of_videos(rows, mssim):
    for name in ("a", "b"):
        lossless(f"clean/{name}.mkv")
        encode(Path(f"coded/{name}.mp4"), FRAMES)
    save("coded/a.png", FRAMES[0])
    result = mssim("compare", "clean", "coded", "--csv")
    found = list(csv.DictReader(io.StringIO(result.stdout)))
    assert [Path(row["distorted"]).name for row in found] == ["a.mp4", "b.mp4"]
    assert "a.png" in result.stderr
    assert len(rows("clean/a.mkv", "coded")) == 2
    save("clean/a.png", FRAMES[0])
    assert [row["frames"] for row in rows("clean", "coded")] == [8, 8, None]
    assert "mean of 3" in mssim("compare", "clean", "coded").stdout


def test_what_differs_is_said(mssim):
    lossless("y.mkv")
    lossless("short.mkv", FRAMES[:5])
    lossless("small.mkv", FRAMES[:, :64, :96])
    lossless("fast.mkv", rate=30)
    lossless("alpha.mkv", pixels="yuva420p")
    Path("cut.mkv").write_bytes(Path("y.mkv").read_bytes()[:9000])
    for x, y, status, message in [
        ("short.mkv", "y.mkv", 1, "short.mkv: has 5 frames, but y.mkv has 8"),
        ("y.mkv", "short.mkv", 1, "y.mkv: has 8 frames, but short.mkv has 5"),
        ("small.mkv", "y.mkv", 1, "has size 96×64, but y.mkv has size 112×80"),
        ("cut.mkv", "cut.mkv", 1, "cut.mkv: is truncated or damaged (it has 9,000 bytes of at"),
        ("fast.mkv", "y.mkv", 0, "has 30 frames a second, but y.mkv has 25"),
        ("alpha.mkv", "y.mkv", 0, "its alpha is not scored"),
    ]:
        assert mssim("compare", y, x, status=status).stderr.count(message) == 1
    assert "only mssim compare" in mssim("denoise", "y.mkv", "out.png", status=1).stderr


def test_only_that_local_file_is_read(mssim, rows):
    lossless("y.mkv")
    Path("list.mp4").write_text("ffconcat version 1.0\nfile y.mkv\n")
    assert "unknown format" in mssim("compare", "y.mkv", "list.mp4", status=1).stderr
    if sys.platform != "win32":
        lossless("concat:y.mkv", noisy(FRAMES))
        assert rows("y.mkv", "concat:y.mkv")[0]["ssim"] < 0.99


def test_without_the_extra(mssim, monkeypatch):
    lossless("y.mkv")
    monkeypatch.setitem(sys.modules, "av", None)
    for module in ("mssim_torch.io.video", "mssim_torch._file_metrics.clips"):
        monkeypatch.delitem(sys.modules, module, raising=False)
    assert "mssim_torch[video]" in mssim("compare", "y.mkv", "y.mkv", status=1).stderr


def test_plot_map_and_the_worst_region(mssim, rows):
    damaged = FRAMES.copy()
    damaged[3, 20:60, 60:100] = 0
    y, x = lossless("y.mkv"), lossless("_$x^$.mkv", damaged)
    (row,) = rows(y, x, "-m", "ssim", "-m", "ssim-worst", "--crop", 4, "--plot", "plot.svg")
    assert row["region_frame"] == row["worst_frame"] == 3
    assert [row["region_x"], row["region_y"]] == pytest.approx([80, 40], abs=12)
    assert all(word in Path("plot.svg").read_text() for word in ("_$x^$.mkv", "seconds"))
    assert "exists" in mssim("compare", y, x, "--plot", "plot.svg", status=1).stderr
    mssim("compare", y, x, "--map", "map.npy", "-m", "ssim-worst", "--fail-below", 0.9, status=3)
    assert np.load("map.npy")[35, 75] < 0.1


def test_an_animation_has_rows_and_times_too(rows):
    for name, frames in {"y.png": FRAMES, "x.png": noisy(FRAMES)}.items():
        first, *rest = map(Image.fromarray, frames)
        first.save(name, save_all=True, append_images=rest, duration=50)
    frames = rows("y.png", "x.png", "--per-frame")
    assert [each["time"] for each in frames] == pytest.approx(np.arange(8) / 20)
    (row,) = rows("y.png", "x.png")
    assert list(row) == ["reference", "distorted", "ssim"]
    assert row["ssim"] == pytest.approx(np.mean([each["ssim"] for each in frames]))


def test_frames_are_let_go(rows):
    def peak(repeats):
        for number in range(8 * repeats):
            save(f"{repeats}/{number}.png", FRAMES[number % 8])
        video = lossless(f"{repeats}.mkv", np.tile(FRAMES, (repeats, 1, 1, 1)))
        tracemalloc.start()
        rows(video, repeats)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(10) - peak(2) < 8 * FRAMES.nbytes / 4
