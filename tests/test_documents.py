"""Code blocks in the README and docs run, links lead somewhere, and notebooks execute."""

import re
import shlex

import nbclient
import nbformat
import numpy as np
import pytest
from PIL import Image, ImageFilter
from skimage import data

from tests.conftest import ROOT
from tests.videos import FRAMES, encode, noisy

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def samples(tmp_path, monkeypatch):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    clean, rows = (
        Image.fromarray(data.camera()[100:164, 200:264]),
        ["reference,distorted,score,distortion"],
    )
    for folder in ("originals", "distorted", "results"):
        (tmp_path / folder).mkdir()
    for level in (5, 10, 20):
        distorted = Image.fromarray(
            np.random.default_rng(0).normal(clean, level).clip(0, 255).astype(np.uint8)
        )
        clean.save(f"originals/{level}.png")
        distorted.save(f"distorted/{level}.png")
        distorted.save(f"results/{level}_x4.png")
        rows.append(f"originals/{level}.png,distorted/{level}.png,{level},noise")
    for name, image in {
        "clean": clean,
        "noisy": distorted,
        "blurred": clean.filter(ImageFilter.BLUR),
        "mask": Image.fromarray(np.eye(64) == 0),
    }.items():
        image.save(f"{name}.png")
    encode(tmp_path / "source.mp4", FRAMES)
    encode(tmp_path / "encoded.mp4", noisy(FRAMES))
    np.save("kernel.npy", np.reshape(ImageFilter.BLUR.filterargs[3], (5, 5)))
    (tmp_path / "scores.csv").write_text("\n".join(rows))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem == "command"))
        for page in PAGES
    ],
)
def test_page(page, samples, mssim):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()
    for language, code in re.findall(r"^```(\S*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(code, names)
        if language != "sh":
            continue
        for program, *arguments in map(shlex.split, re.findall(r"^[^#\n].*", code, re.MULTILINE)):
            if program != "python3":  # `.ci/run` runs the README's two commands
                assert program == "mssim"
                mssim(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert any(
        "image/png" in o.get("data", {}) for c in notebook.cells for o in c.get("outputs", [])
    )
