"""What the folders of papers hold: renders, suffixes, cut sizes, HDR and scans."""

import json
import shutil
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import torch

from mssim_torch.io.picture import Picture
from mssim_torch.io.read import read
from mssim_torch.io.write import write
from tests import reference
from tests.cli.test_command import CLEAN, NOISY, save, scores
from tests.io.test_modern import HDR, RAMP, SAMPLES
from tests.io.test_scientific import AFFINE, save_nifti
from tests.restore.test_volumes import phantom

SCAN = phantom(32)[0, 0, :, :30, :12].numpy()
NOISY_SCAN = np.random.default_rng(0).normal(SCAN, 0.05).astype(np.float32)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ssim_of(mssim):
    return lambda *arguments: json.loads(mssim("compare", *arguments, "--json").stdout)[0]["ssim"]


def in_3d(x, y):
    return pytest.approx(reference.ssim(*[torch.tensor(v)[None, None] for v in (x, y)]), abs=1e-5)


@pytest.mark.parametrize(("background", "grey"), [("white", 255), ("black", 0)])
def test_a_render_on_its_background(mssim, ssim_of, background, grey):
    alpha = (8.0 * CLEAN - 200).clip(0, 255).astype(np.uint8)
    save("truth.png", np.dstack([NOISY, alpha]))
    save("render.png", (grey + alpha / 255 * (NOISY - float(grey))).round().astype(np.uint8))
    assert "--background" in mssim("compare", "truth.png", "render.png").stderr
    assert not mssim("compare", "truth.png", "truth.png").stderr
    assert not mssim("compare", "truth.png", "render.png", "--background", background).stderr
    assert ssim_of("truth.png", "render.png", "--background", background) == 1


@pytest.mark.parametrize("suffix", ["_x4_model", "_X4_Model.png"])
def test_a_suffix(mssim, suffix):
    for name in ("baby", "baby2", "sub/v1.5"):
        save(f"truth/{name}.bmp", CLEAN)
        save(f"ours/{name}_x4_model.png", NOISY)
    save("ours/baby_bicubic.png", CLEAN)
    (line,) = mssim("compare", "truth", "ours", status=1).stderr.splitlines()
    assert line.endswith("but 3 would with --suffix _x4_model")
    result = mssim("compare", "truth", "ours", "--suffix", suffix, "--json")
    rows = json.loads(result.stdout)
    assert [Path(row["reference"]).stem for row in rows] == ["baby2", "baby", "v1.5"]
    assert [row["ssim"] for row in rows] == pytest.approx([scores(NOISY)[0]] * 3, abs=1e-5)
    assert "baby_bicubic.png" in result.stderr
    assert "ends in" in mssim("compare", "truth", "ours", "--suffix", "_x2", status=1).stderr


def test_a_suffix_within_one_folder(mssim):
    save("all/a.png", CLEAN)
    save("all/a_out.png", NOISY)
    (row,) = json.loads(mssim("compare", "all", "all", "--suffix", "_out", "--json").stdout)
    assert row["ssim"] == pytest.approx(scores(NOISY)[0], abs=1e-5)


def test_a_reference_is_cut_to_a_multiple(mssim, ssim_of):
    save("truth.png", CLEAN[:62, :63])
    save("ours.png", NOISY[:60, :60])
    expected = scores(NOISY[4:56, 4:56], CLEAN[4:56, 4:56])[0]
    assert ssim_of("truth.png", "ours.png", "--crop", "4") == pytest.approx(expected, abs=1e-5)
    assert (
        "cut from 63×62 to 60×60" in mssim("compare", "truth.png", "ours.png", "--crop", "4").stderr
    )
    for crop in ("0", "3"):
        assert "size" in mssim("compare", "truth.png", "ours.png", "--crop", crop, status=1).stderr
    save("small.png", CLEAN[:60:4, :60:4])
    upscale = "upscale", "small.png", "large.png", "--scale", "4", "--quick"
    assert "is cut" in mssim(*upscale, "--reference", "truth.png").stderr


def test_only_equal_images_print_as_1(mssim):
    large = np.tile(CLEAN, (8, 8))
    save("a.png", large)
    large[200, 200] += 1
    save("b.png", large)
    assert mssim("compare", "a.png", "b.png").stdout.split()[-1] == "0.999999"
    assert mssim("compare", "a.png", "a.png").stdout.split()[-1] == "1.000000"


def test_colour_tags_that_differ_are_noted(mssim):
    write(Path("hdr.avif"), Picture(RAMP, colour_tag=HDR), False)
    said = mssim("compare", "hdr.avif", str(SAMPLES / "display_p3.jxl")).stderr
    assert "(Display P3) is not that of hdr.avif (BT.2020 with PQ)" in said
    assert "lacks" not in mssim("denoise", "hdr.avif", "out.avif").stderr
    assert not mssim("compare", "hdr.avif", "out.avif").stderr


def test_tiff_stands_in_for_a_format_that_would_lose_pixels(mssim):
    Path("in").mkdir()
    deep = imagecodecs.avif_encode(4 * RAMP.astype("u2"), 100, bitspersample=10)
    Path("in/deep.avif").write_bytes(deep)
    shutil.copy(SAMPLES / "animated.jxl", "in")
    shutil.copy(SAMPLES / "display_p3.jxl", "in")
    assert "is written as TIFF" in mssim("denoise", "in", "out").stderr
    names = sorted(path.name for path in Path("out").iterdir())
    assert names == ["animated.tif", "deep.tif", "display_p3.jxl"]
    assert np.abs(read(Path("out/deep.tif")).colour / 65535 - 4.0 * RAMP / 1023).mean() < 0.01
    assert mssim("denoise", "in", "out", "--skip-existing").stderr.count("is skipped") == 3
    assert mssim("denoise", "in", "out", status=1).stderr.count("already exists") == 3
    assert "cannot hold" in mssim("denoise", "in", "asked", "--format", "avif", status=1).stderr

    save("in/deep.tif", CLEAN)
    assert "cannot hold" in mssim("denoise", "in", "both", "--overwrite", status=1).stderr
    assert read(Path("both/deep.tif")).size == (1, 64, 64)


def test_an_array_with_a_short_last_axis_is_a_volume(mssim, ssim_of):
    np.save("clean.npy", SCAN)
    np.save("noisy.npy", NOISY_SCAN)
    assert ssim_of("clean.npy", "noisy.npy", "--volume") == in_3d(NOISY_SCAN, SCAN)
    mssim("denoise", "noisy.npy", "out.npy", "--volume")
    assert np.square(np.load("out.npy") - SCAN).mean() < 0.05**2 / 2


def test_scans_share_the_range_of_their_reference(mssim, ssim_of):
    clean, noisy = ((1000 * each).astype(np.int16) for each in (SCAN, NOISY_SCAN))
    for folder in ("clean", "noisy"):
        Path(folder).mkdir()
    save_nifti("clean/a.nii", clean)
    save_nifti("noisy/a.nii.gz", 2 * noisy, scaling=(0.5, 0))
    expected = in_3d(noisy / clean.max(), clean / clean.max())
    assert ssim_of("clean", "noisy", "--volume") == expected
    assert f"range is taken as {clean.max()}" in mssim("compare", "clean", "noisy").stderr

    mssim("denoise", "noisy", "out", "--volume", "--noise-std", "50")
    result = nibabel.load("out/a.nii.gz")
    assert (result.get_data_dtype(), result.dataobj.slope) == (np.int16, 0.5)
    assert np.array_equal(result.affine, AFFINE)
    assert np.square(result.get_fdata() - clean).mean() < 50**2 / 2
    mssim("denoise", "noisy", "scored", "--volume", "--noise-std", "50", "--reference", "clean")
    assert Path("scored/a.nii.gz").read_bytes() == Path("out/a.nii.gz").read_bytes()


def test_a_scan_beside_its_array_and_another_orientation(mssim, ssim_of):
    save_nifti("clean.nii", SCAN)
    np.save("noisy.npy", NOISY_SCAN)
    for pair in (("clean.nii", "noisy.npy"), ("noisy.npy", "clean.nii")):
        assert ssim_of(*pair, "--volume") == in_3d(NOISY_SCAN, SCAN)
    nibabel.save(nibabel.Nifti1Image(SCAN, np.eye(4)), "turned.nii")
    assert "its affine is not" in mssim("compare", "clean.nii", "turned.nii").stderr


def test_each_moment_of_a_scan_is_a_volume(mssim, ssim_of):
    save_nifti("clean.nii", np.stack([SCAN, 1 - SCAN], -1))
    save_nifti("noisy.nii", np.stack([NOISY_SCAN, 1 - SCAN], -1))
    assert 2 * ssim_of("clean.nii", "noisy.nii", "--volume") - 1 == in_3d(NOISY_SCAN, SCAN)
    save_nifti("first.nii", NOISY_SCAN)
    for name in ("noisy", "first"):
        mssim("denoise", f"{name}.nii", f"{name} out.nii", "--volume", "--noise-std", "0.05")
    both, first = (nibabel.load(f"{name} out.nii").get_fdata() for name in ("noisy", "first"))
    assert np.array_equal(both[..., 0], first)


def test_hdr_highlights_survive_denoising(mssim):
    light = (NOISY / np.float32(255))[..., None].repeat(3, -1).astype(np.float16)
    light[20:26, 20:26] = 5000
    write(Path("in.exr"), Picture(light), False)
    mssim("denoise", "in.exr", "out.exr")
    result = read(Path("out.exr")).colour
    assert result.dtype == np.float16
    np.testing.assert_allclose(result[20:26, 20:26], 5000, rtol=0.01)
    assert np.square(result[30:, :, 0] - CLEAN[30:] / 255).mean() < (20 / 255) ** 2 / 2


def test_a_folder_of_dicom_says_what_to_do(mssim):
    Path("scan").mkdir()
    Path("scan/IM0001").write_bytes(bytes(128) + b"DICM")
    assert "dcm2niix" in mssim("denoise", "scan", "out", status=1).stderr
