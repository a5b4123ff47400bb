"""The example scripts do what they say. The training one is in `losses/test_distributed.py`."""

import re
import runpy

import numpy as np
import pytest
from PIL import ExifTags, Image
from skimage import data
from skimage.metrics import peak_signal_noise_ratio

from tests.conftest import ON_GPU, ROOT

DEVICES = ["cpu", pytest.param("cuda", marks=ON_GPU)]


@pytest.fixture
def script(tmp_path, monkeypatch):
    """Run one in this process and in an empty folder, and return its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(path, *arguments):
        monkeypatch.setattr("sys.argv", [path, *map(str, arguments)])
        return runpy.run_path(str(ROOT / path))["main"]()

    return run


def save_noisy(clean, name, **options):
    noisy = np.random.default_rng(0).normal(clean, 15).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(noisy).save(name, **options)
    return noisy


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("flags", [(), ("--best",)])
def test_photographs_are_denoised_upright(script, device, flags):
    colour, grey = data.astronaut()[:96, 150:270], data.camera()[60:156, 160:280]
    on_its_side = Image.Exif()
    on_its_side[ExifTags.Base.Orientation] = 6
    noisy = save_noisy(colour, "colour.png"), save_noisy(grey, "grey.png", exif=on_its_side)
    photos = "colour.png", "grey.png"
    assert script("examples/denoise_photos.py", *photos, "--device", device, *flags) == 0
    for name, clean, before, turns in zip(photos, (colour, grey), noisy, (0, 1), strict=True):
        with Image.open(f"denoised/{name}") as file:
            after = np.rot90(np.array(file), turns)
        assert peak_signal_noise_ratio(clean, after) > peak_signal_noise_ratio(clean, before) + 4


def test_bad_photographs_are_named_and_nothing_is_overwritten(script, tmp_path, capsys):
    save_noisy(data.camera()[:64, :64], "good.png")
    Image.new("RGBA", (64, 64)).save("clear.png")
    photos = "missing.png", "clear.png", "good.png"
    assert script("examples/denoise_photos.py", *photos) == 1
    assert [path.name for path in (tmp_path / "denoised").iterdir()] == ["good.png"]
    assert re.search(r"missing.png.*\n.*clear.png.*RGBA", capsys.readouterr().err)

    before = (tmp_path / "good.png").read_bytes()
    assert script("examples/denoise_photos.py", "good.png", "--output", ".") == 1
    assert (tmp_path / "good.png").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("device", DEVICES)
def test_the_fit_improves(script, device, capsys):
    script("examples/fit_image.py", "--steps", 60, "--device", device, "--output", "fit.png")
    printed = capsys.readouterr().out
    first, last = map(float, re.search(r"from (\S+) to (\S+)", printed).groups())
    assert last > first + 0.15
    assert re.findall(r"with (\S+): [\d.]+ ms", printed) == ["mssim_torch", "pytorch-msssim"]
    with Image.open("fit.png") as file:
        assert peak_signal_noise_ratio(data.astronaut()[::2, ::2], np.array(file)) > 17


@pytest.mark.slow
def test_the_docs_show_every_picture_that_their_script_draws(script, tmp_path):
    script("docs/pictures/make.py", "drawn")
    shown = re.findall(r"pictures/(\w+\.jpg)", (ROOT / "docs/restoration.md").read_text("utf-8"))
    assert sorted(path.name for path in (tmp_path / "drawn").iterdir()) == sorted(shown)
