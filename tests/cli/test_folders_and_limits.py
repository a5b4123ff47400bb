"""The restoring commands on stacks and folders, their limits, and the help."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import typer

import mssim_torch
from mssim_torch.cli.app import app
from mssim_torch.io.read import read
from mssim_torch.restore import Dictionaries
from tests.cli.test_command import CLEAN, NOISY, _images, save, scores  # noqa: F401


def test_a_calibrated_stack(mssim):
    stack = np.stack([[NOISY, NOISY.T], [NOISY[::-1], NOISY.T[::-1]]])
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 2.5}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(3.25, 3.25), metadata=metadata)
    mssim("denoise", "a.tif", "b.tif", "--noise-std", 20)
    mssim("upscale", "b.tif", "c.tif")
    for name, scale in {"b.tif": 1, "c.tif": 2}.items():
        with tifffile.TiffFile(name) as file:
            assert (file.series[0].axes, file.series[0].shape) == (
                "ZCYX",
                (2, 2, 64 * scale, 64 * scale),
            )
            assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("um", 2.5)
            assert file.pages[0].get_resolution() == (3.25 * scale,) * 2
    assert scores(tifffile.imread("b.tif")[1, 0], CLEAN[::-1])[1] > scores(NOISY)[1] + 3


def test_upscaling_does_not_misplace_a_map(mssim):
    tifffile.imwrite("a.tif", CLEAN, extratags=[(33550, "d", 3, (2.5, 2.5, 0.0))])
    assert "lacks what its source has: GeoTIFF tags" in mssim("upscale", "a.tif", "b.tif").stderr
    assert not read(Path("b.tif")).tiff_tags


def test_formats_and_files_that_are_done(mssim):
    for name in ("a.ppm", "b.pcx", "c.gif"):
        save(f"in/{name}", NOISY)
    mssim("denoise", "in", "out")
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.ppm", "b.tif", "c.gif"]
    Path("out/a.png").write_text("done")
    mssim("denoise", "in", "out", "--format", "PNG", "--skip-existing")
    assert Path("out/a.png").read_text() == "done"
    assert np.array_equal(read(Path("out/b.png")).colour, read(Path("out/b.tif")).colour)
    save("in/b.png", CLEAN)
    said = mssim("denoise", "in", "out", "--format", "png", "--overwrite", status=1).stderr
    assert "b.pcx: would be written to" in said


def test_a_wrong_reference_and_lack_of_memory(mssim, monkeypatch):
    monkeypatch.setattr(
        "mssim_torch.restore.denoise_tv", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8)
    )
    save("small.png", CLEAN[:9])
    assert (
        "has size"
        in mssim("denoise", "noisy.png", "a.png", "--reference", "small.png", status=1).stderr
    )
    assert (
        "noisy.png: there is not enough memory"
        in mssim("denoise", "noisy.png", "a.png", status=1).stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize("command", ["denoise", "denoise --method sparse", "deblur"])
@pytest.mark.parametrize(
    "extreme", ["--strength 1e6 --noise-std 2550", "--strength 1e-300 --noise-std 1e-300"]
)
def test_the_ends_of_the_limits(mssim, command, extreme):
    mssim(*command.split(), "noisy.png", "a.png", *extreme.split())
    assert read(Path("a.png")).colour.mean() == pytest.approx(NOISY.mean(), rel=0.2)


def test_too_many_atoms(mssim):
    shapes = (25, 25), (40_000, 25), (40_000, 36), (25, 36)
    Dictionaries(2, *map(torch.zeros, shapes)).save("many.npz")
    said = mssim("upscale", "clean.png", "a.png", "--dictionary", "many.npz", status=1).stderr
    assert "40,000 atoms, and the limit is 32,768" in said
    assert "32768" in mssim("train-dictionary", "a.npz", "--atoms", 50_000, status=2).stderr


def test_every_option_has_help():
    for command in typer.main.get_command(app).commands.values():
        assert all(parameter.help for parameter in command.params), command.name


@pytest.mark.parametrize("arguments", [["--version"], ["denoise", "--help"]])
def test_help_needs_no_torch(python, arguments):
    done = python("-X", "importtime", "-m", "mssim_torch", *arguments)
    assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)
    assert (mssim_torch.__version__ if len(arguments) == 1 else "--strength") in done.stdout


@pytest.mark.parametrize("arguments", [[], ["-m", "mssim_torch", "--help"]])
def test_a_script_named_like_the_command_gets_the_library(python, tmp_path, arguments):
    script = "import sys\nsys.argv = None\nimport mssim_torch\nprint(mssim_torch.ssim.__name__)"
    (tmp_path / "mssim").write_text(script)
    assert python(tmp_path / "mssim", *arguments, PYTHONPATH=".").stdout.split() == ["ssim"]


def test_the_installed_commands_help_needs_no_torch(python, tmp_path):
    (tmp_path / "mssim").write_text("from _mssim_command import main\nmain()")
    done = python("-X", "importtime", tmp_path / "mssim", "--help", PYTHONPATH=".")
    assert "compare" in done.stdout
    assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)
