"""A highlight, a star, fill or an offset changes nothing in the rest of a picture."""

from functools import partial

import pytest
import torch

from mssim_torch import restore
from tests.reference import photograph

CLEAN = photograph("astronaut")[0, :, 100:196, 180:276].contiguous()
NOISY = CLEAN + 0.05 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))
sparse = partial(restore.denoise_sparse, iterations=2)
RESTORERS = {
    "tv": partial(restore.denoise_tv, noise_std=0.05),
    "tv, blind": restore.denoise_tv,
    "sparse": partial(sparse, noise_std=0.05),
    "sparse, blind": sparse,
    "sparse, mse": partial(sparse, noise_std=0.05, criterion="mse"),
}


def with_feature(image, feature):
    """It lies below row 70."""
    image = image.clone()
    if feature == "highlight":
        image[:, 80:90, 70:80] = 1e4
    if feature == "stars":
        image[:, 85, 20] += 1e4
        image[:, 80, 60] += 300
    if feature == "fill":
        image[:, 72:] = -9999
    return image + 1000 if feature == "offset" else image


def psnr_above(result, feature=None):
    errors = result - with_feature(CLEAN, feature)
    return -10 * errors[:, :56].square().mean().log10()


@pytest.mark.parametrize("name", RESTORERS)
def test_denoisers(name):
    expected = psnr_above(RESTORERS[name](NOISY))
    for feature in ("highlight", "stars", "fill", "offset"):
        result = RESTORERS[name](with_feature(NOISY, feature))
        assert psnr_above(result, feature) > expected - 0.2, feature
        torch.testing.assert_close(result, with_feature(CLEAN, feature), rtol=0, atol=1)


def test_upscaling_ignores_an_offset():
    small = CLEAN[0, :32, :32]
    exact = restore.upscale_sparse(small.double() + 1000, 2, data_range=1)
    assert (restore.upscale_sparse(small + 1000, 2, data_range=1) - exact).square().mean() < 1e-6
