"""What Windows and macOS do differently: code pages, open files, and names without case."""

import csv
import io
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import typer.main
from PIL import Image

from mssim_torch import _atomic_write
from mssim_torch.cli.app import app
from tests.conftest import ROOT

PIXELS = np.random.default_rng(0).integers(0, 256, (24, 24), np.uint8)
NAME = "Jürgen 山田 σ"


def piped(*arguments, encoding):
    """The bytes that the command writes to a pipe with that encoding."""
    command = [sys.executable, "-m", "mssim_torch", *map(str, arguments)]
    variables = {**os.environ, "PYTHONIOENCODING": encoding}
    done = subprocess.run(command, env=variables, cwd=ROOT, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("command", typer.main.get_command(app).commands)
def test_help_in_any_code_page(command):
    assert b"Usage: mssim" in piped(command, "--help", encoding="cp437")


def test_tables_survive_a_code_page_and_data_is_utf_8(tmp_path):
    path = tmp_path / f"{NAME}.png"
    Image.fromarray(PIXELS).save(path)
    compare = "compare", path, path, "--metric", "psnr"
    assert "Jürgen \\u5c71" in piped(*compare, encoding="cp1252").decode("cp1252")
    (row,) = csv.DictReader(io.StringIO(piped(*compare, "--csv", encoding="cp1252").decode()))
    (entry,) = json.loads(piped(*compare, "--json", encoding="cp1252").decode())
    assert row["reference"] == entry["reference"] == str(path)


@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy", ".jxl", ".nii.gz", ".pgm"])
def test_a_file_is_replaced_in_place_in_a_folder_with_any_letters(mssim, tmp_path, suffix):
    """Windows would refuse if a reader had left it open."""
    folder = tmp_path / NAME
    folder.mkdir()
    Image.fromarray(PIXELS).save(folder / "a.png")
    path = folder / f"{NAME}{suffix}"
    options = "--noise-std", 20, "--data-range", 255
    mssim("denoise", folder / "a.png", path, *options)
    before = path.read_bytes()
    mssim("denoise", path, path, "--overwrite", *options)
    assert path.read_bytes() != before


@pytest.fixture
def held_open(monkeypatch):
    """A function that opens a file. Until that is closed, it cannot be replaced, as on Windows."""
    files = []
    replace = Path.replace

    def refusing(draft, path):
        if any(file.name == str(path) and not file.closed for file in files):
            raise PermissionError(13, "Access is denied")
        return replace(draft, path)

    if os.name != "nt":
        monkeypatch.setattr(Path, "replace", refusing)
        monkeypatch.setattr(_atomic_write, "_IS_WINDOWS", True)
    yield lambda path: files.append(path.open("rb")) or files[-1]
    for file in files:
        file.close()


def test_a_file_that_is_held_open_stays_whole_and_is_named(mssim, tmp_path, held_open):
    Image.fromarray(PIXELS).save(tmp_path / "a.png")
    target = tmp_path / "b.png"
    target.write_bytes(b"old")
    arguments = "denoise", tmp_path / "a.png", target, "--overwrite", "--noise-std", 20
    file = held_open(target)
    assert f"{target}: is open in another program" in mssim(*arguments, status=1).stderr
    assert target.read_bytes() == b"old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "b.png"]
    file.close()
    mssim(*arguments)
    assert target.read_bytes().startswith(b"\x89PNG")


def test_a_file_that_is_held_briefly_is_replaced(tmp_path, held_open):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    threading.Timer(0.01, held_open(path).close).start()
    _atomic_write.write_atomically(path, b"new", overwrite=True)
    assert path.read_bytes() == b"new"


@pytest.mark.parametrize("flag", [[], ["--overwrite"], ["--skip-existing"]])
def test_two_outputs_that_differ_only_in_case(mssim, tmp_path, monkeypatch, flag):
    """The inputs lie on a disk that tells them apart, and the outputs do not."""
    source, output = tmp_path / "in", tmp_path / "out"
    source.mkdir()
    output.mkdir()
    Image.fromarray(PIXELS).save(source / "A.png")
    if (source / "a.png").exists():  # so this disk cannot hold both, and they are only listed
        real = Path.iterdir
        both = [source / "A.png", source / "a.png"]
        monkeypatch.setattr(Path, "iterdir", lambda p: iter(both) if p == source else real(p))
    else:
        Image.fromarray(PIXELS.T).save(source / "a.png")
        (output / "a.png").symlink_to("A.png")
    said = mssim("denoise", source, output, "--noise-std", 0.01, *flag, status=1).stderr
    assert f"a.png, which is also {output / 'A.png'} here: rename one" in said
    with Image.open(output / "A.png") as written:
        assert np.array_equal(written, PIXELS)


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_a_truncated_array_is_called_that(mssim, tmp_path, version):
    path = tmp_path / "a.npy"
    with path.open("wb") as file:
        np.lib.format.write_array(file, PIXELS, version)
    mssim("compare", path, path)
    path.write_bytes(path.read_bytes()[:-1])
    assert "truncated or damaged (it holds 575 of" in mssim("compare", path, path, status=1).stderr
