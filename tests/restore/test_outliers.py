"""Hot pixels and salt and pepper are found and replaced. What belongs to the scene is not."""

from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from mssim_torch.restore import TVDenoiser, denoise_tv, estimate_noise_model
from tests.restore.test_blind import MADE_UP
from tests.restore.test_noise_model import PHOTO, both, psnr
from tests.restore.test_tv import noisy

SIGMA = 10 / 255
SKY = torch.full((1, 160, 160), 0.1)


def spoiled(clean, share, values):
    """The noisy image, and where its outliers are."""
    is_hit = torch.rand(clean.shape) < share
    stuck = torch.tensor(values)[torch.randint(len(values), clean.shape)]
    return noisy(clean, SIGMA).clamp(0, 1).where(~is_hit, stuck), is_hit


def stars(width):
    """On a grid that is shaken, so that none touch."""
    points = torch.zeros_like(SKY)
    rows, columns = torch.cartesian_prod(*[torch.arange(10, 150, 20)] * 2).T
    points[0, rows + torch.randint(10, (49,)), columns + torch.randint(10, (49,))] = 1
    if width == "2×2":
        return 0.8 * torch.tensor(ndimage.maximum_filter(points, (1, 2, 2)))
    spots = torch.tensor(ndimage.gaussian_filter(points, (0, width, width)))
    return 0.8 * spots / spots.max()


@both
@pytest.mark.parametrize(("share", "values"), [(0.002, [1.0]), (0.05, [0.0, 1.0])])
def test_better_than_a_median_at_the_outliers(denoise, share, values):
    clean = PHOTO[:, :128, :128]
    image, is_hit = spoiled(clean, share, values)
    medians = torch.tensor(ndimage.median_filter(image, (1, 3, 3)))
    ours = psnr(denoise(image), clean)
    for threshold in (0.15, 0.3):
        rival = denoise(image.where((image - medians).abs() < threshold, medians))
        assert ours > psnr(rival, clean)
    told_the_places = denoise(image.where(~is_hit, medians))
    assert ours > psnr(told_the_places, clean) - 0.6


@settings(max_examples=8)
@given(st.floats(0.002, 0.08))
def test_the_model_states_their_share(share):
    model = estimate_noise_model(spoiled(0.2 + 0.6 * PHOTO, share, [0.0, 1.0])[0])
    assert model.outliers == pytest.approx(share, rel=0.25)
    assert "outliers" in str(model)


def test_they_can_be_kept():
    image, is_hit = spoiled(SKY, 0.002, [1.0])
    before, model = image.clone(), estimate_noise_model(image)
    is_single = is_hit & (torch.tensor(ndimage.uniform_filter(is_hit * 9.0, (1, 3, 3))) < 1.5)
    assert denoise_tv(image)[is_single].max() < 0.2
    assert not estimate_noise_model(image, find_outliers=False).outliers
    for keeping in (
        partial(denoise_tv, remove_outliers=False),
        partial(denoise_tv, noise_model=model, remove_outliers=False),
        partial(denoise_tv, noise_std=SIGMA),
        TVDenoiser(remove_outliers=False),
    ):
        assert keeping(image)[is_hit].min() > 0.6
    assert torch.equal(image, before)


@pytest.mark.parametrize("width", [0.6, 1.0, "2×2"])
@pytest.mark.parametrize("share", [0, 0.002])
def test_stars_survive_with_or_without_hot_pixels(width, share):
    clean = SKY + stars(width)
    image, _ = spoiled(clean, share, [1.0])
    assert bool(estimate_noise_model(image).outliers) == bool(share)
    assert denoise_tv(image)[clean > 0.85].min() > 0.6


@pytest.mark.parametrize("name", MADE_UP)
def test_print_and_patterns_have_none(name):
    assert not estimate_noise_model(noisy(MADE_UP[name], 2 / 255)).outliers


def test_the_tail_of_photon_noise_is_none():
    light = 0.002 + 0.6 * PHOTO[:1] ** 8
    assert not estimate_noise_model(0.08 * torch.poisson(light / 0.08)).outliers


def test_bad_input():
    with pytest.raises(TypeError, match="remove_outliers"):
        denoise_tv(SKY, remove_outliers="no")
    with pytest.raises(TypeError, match="find_outliers"):
        estimate_noise_model(SKY, find_outliers=None)
