"""The recipes in `docs/recipes.md`, as they stand there, against their formulas."""

import re

import pytest
import torch
import torch.nn.functional as F
from skimage.metrics import structural_similarity

import mssim_torch
from tests import reference
from tests.conftest import ROOT
from tests.reference import assert_agrees, noisy_pair


@pytest.fixture(scope="module")
def recipes():
    page, names = (ROOT / "docs/recipes.md").read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, names)
    return names


def local_ssim(x, y, mean):
    mx, my = mean(x), mean(y)
    variances = mean(x * x + y * y) - mx**2 - my**2
    structure = (2 * (mean(x * y) - mx * my) + 0.03**2) / (variances + 0.03**2)
    return (2 * mx * my + 0.01**2) / (mx**2 + my**2 + 0.01**2) * structure


def test_s3im(recipes):
    bell = torch.exp(-((torch.arange(4).double() - 2) ** 2) / 4.5)
    kernel = (torch.outer(bell, bell) / bell.sum() ** 2).expand(3, 1, 4, 4)

    def formula(rays, truth):
        torch.manual_seed(0)
        order = torch.cat([torch.arange(72), torch.randperm(72), torch.randperm(72)])
        x, y = (each[order].permute(1, 0).reshape(1, 3, 8, 27) for each in (rays, truth))
        return 1 - local_ssim(x, y, lambda t: F.conv2d(t, kernel, None, 4, 1, groups=3)).mean()

    def ours(rays, truth):
        torch.manual_seed(0)
        return recipes["s3im_loss"](rays, truth, repeats=3, height=8)

    assert_agrees(ours, formula, *noisy_pair(72, 3))


def test_monodepth2(recipes):
    def formula(x, y):
        local = local_ssim(x, y, lambda t: F.avg_pool2d(F.pad(t, [1] * 4, "reflect"), 3, 1))
        return 0.85 * ((1 - local) / 2).mean(1, True) + 0.15 * (x - y).abs().mean(1, True)

    assert_agrees(recipes["photometric_loss"], formula, *noisy_pair(2, 3, 9, 12))


@pytest.mark.parametrize("shape", [(2, 1, 14, 15), (1, 1, 9, 10, 11)])
def test_cross_correlation(recipes, shape):
    dims = len(shape) - 2

    def formula(x, y):
        ones = torch.ones(1, 1, *[9] * dims, dtype=x.dtype)
        sums = [reference.CONVOLVE[dims](t, ones, padding=4) for t in (x, y, x * x, y * y, x * y)]
        sx, sy, xx, yy, xy = sums
        n = ones.numel()
        return -((xy - sx * sy / n) ** 2 / ((xx - sx**2 / n) * (yy - sy**2 / n) + 1e-5)).mean()

    x, y = noisy_pair(*shape)
    for moved in (x, 1.1 - x):
        assert_agrees(recipes["cross_correlation_loss"], formula, moved, y, tolerance=1e-3)


def test_fastmri(recipes):
    """fastMRI scores with scikit-image's defaults, which its loss reproduces."""
    (x, y), peaks = noisy_pair(2, 1, 20, 22), torch.tensor([1.0, 4.0])
    scores = [
        structural_similarity(a[0].numpy(), b[0].numpy(), data_range=float(peak))
        for a, b, peak in zip(x, y, peaks, strict=True)
    ]
    assert recipes["fastmri_loss"](x, y, data_range=peaks) == pytest.approx(1 - sum(scores) / 2)


def test_spectrograms(recipes):
    def formula(power, target):
        scores = []
        for x, y, length in zip(power, target, (30, 17), strict=True):
            floor = y.max() / 1e8
            x, y = (
                10 * (t[None, ..., :length] + floor).log10() - 10 * floor.log10() for t in (x, y)
            )
            scores.append(reference.ssim(x, y, data_range=80))
        return 1 - torch.cat(scores).mean()

    pair = [10 ** (-9 * each) for each in noisy_pair(2, 1, 16, 30)]
    lengths = torch.tensor([30, 17])
    assert_agrees(lambda x, y: recipes["spectrogram_loss"](x, y, lengths), formula, *pair)


def test_a_globe(recipes):
    latitudes, is_sea = torch.linspace(-90, 90, 13).double(), torch.rand(13, 24) > 0.3
    area = torch.sin(torch.pi * torch.arange(13).double() / 12)[:, None]
    globe = {"padding": ("replicate", "circular"), "weight": area, "mask_mode": "renormalize"}
    assert_agrees(
        lambda x, y: recipes["ocean_loss"](x, y, latitudes, is_sea, 30),
        lambda x, y: 1 - reference.ssim(x, y, data_range=30, mask=is_sea, **globe).mean(),
        *[(30 * each).where(is_sea, torch.nan) for each in noisy_pair(2, 1, 13, 24)],
    )


def test_complex_images(recipes):
    def on_parts(name):
        return lambda *pair: recipes[name](*[torch.complex(t[:, :1], t[:, 1:]) for t in pair], 3)

    def of_magnitudes(*pair):
        return 1 - reference.ssim(*[t.norm(dim=1, keepdim=True) for t in pair], data_range=3).mean()

    def of_parts(x, y):
        _, structure, _ = reference.maps(x, y, data_range=6)
        return ((x - y).abs().mean() / 3 + 1 - structure.mean()) / 2

    pair = [4 * each - 2 for each in noisy_pair(2, 2, 12, 13)]
    assert_agrees(on_parts("magnitude_loss"), of_magnitudes, *pair)
    assert_agrees(on_parts("parts_loss"), of_parts, *pair)


def test_the_error_for_complex_input_names_its_recipe():
    z = torch.rand(12, 12, dtype=torch.complex64)
    with pytest.raises(TypeError, match=r'input\.abs\(\).*"Complex images"'):
        mssim_torch.ssim(z, z)
    assert "## Complex images" in (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
