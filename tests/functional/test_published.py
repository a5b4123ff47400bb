"""Wang's published values, two peers, and float32 against float64 on photographs."""

import csv

import numpy as np
import pytest
import pytorch_msssim
import torch
from PIL import Image
from skimage.metrics import structural_similarity

from mssim_torch import ssim, ssim_value_and_grad
from tests import reference


def grey(path):
    with Image.open(path) as image:
        return torch.tensor(np.asarray(image.convert("L")))


def test_einstein(data, double_backend):
    published = {
        "meanshift": 0.988,
        "contrast": 0.913,
        "impulse": 0.840,
        "blur": 0.694,
        "jpg": 0.662,
    }
    original = grey(data / "einstein/einstein.png")
    for name, expected in published.items():
        value = ssim(grey(data / f"einstein/{name}.png"), original, backend=double_backend)
        assert value.item() == pytest.approx(expected, abs=5e-4)


def test_live(data, double_backend):
    rows = list(csv.DictReader((data / "live/scores.csv").read_text().splitlines()))
    assert len(rows) == 124
    for row in rows:
        pair = grey(data / "live" / row["distorted"]), grey(data / "live" / row["reference"])
        value = ssim(*pair, downsample=True, backend=double_backend)
        assert value.item() == pytest.approx(float(row["published_ssim"]), abs=2e-6)


def test_peers_agree(double_backend):
    y = reference.photograph("chelsea").double()
    x = y + 0.05 * torch.randn_like(y)
    ours = ssim(x, y, backend=double_backend).item()
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    theirs = structural_similarity(x[0].numpy(), y[0].numpy(), channel_axis=0, **wang)
    assert ours == pytest.approx(theirs, abs=1e-12)
    # Its taps are float32 whatever the images are.
    assert ours == pytest.approx(pytorch_msssim.ssim(x, y, data_range=1).item(), abs=1e-5)


@pytest.mark.parametrize("name", ["astronaut", "camera", "moon", "rocket", "clock"])
@pytest.mark.parametrize("damage", ["noise", "faint noise", "blur", "contrast"])
def test_float32_on_photographs(double_backend, name, damage):
    y = reference.photograph(name)[:, :1]
    x = {
        "noise": y + 0.05 * torch.randn_like(y),
        "faint noise": y + 0.002 * torch.randn_like(y),
        "blur": torch.nn.functional.avg_pool2d(y, 5, 1, 2, count_include_pad=False),
        "contrast": 0.7 * y + 0.1,
    }[damage]
    value, gradient = ssim_value_and_grad(x, y, backend=double_backend)
    exact, exact_gradient = ssim_value_and_grad(x.double(), y.double())
    assert abs(value - exact) < 1e-6
    assert (gradient - exact_gradient).norm() < 1e-4 * exact_gradient.norm()
