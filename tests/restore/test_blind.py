"""With no word about the noise, a denoiser keeps detail, and still removes noise of many kinds."""

import io
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw

from benchmarks import pictures
from mssim_torch.io.read import read
from mssim_torch.restore import denoise_sparse, denoise_tv, estimate_noise_model
from tests.reference import photograph
from tests.restore.test_noise_model import PHOTO, RAMP, both, psnr, std_at
from tests.restore.test_tv import noisy

sparse = partial(denoise_sparse, iterations=2)
MADE_UP = {name: image[:, :112, :112] for name, image in pictures.made_up().items()}
DETAILED = MADE_UP | {
    "fur": photograph("chelsea")[0, :, 50:162, 100:212],
    "gravel": photograph("gravel")[0, :, :112, :112],
}


def test_a_page_of_text_gains():
    page = Image.new("L", (160, 160), 230)
    for line in range(9):
        words = "pack my box with five dozen jugs " * 3
        ImageDraw.Draw(page).text((-7 * line, 18 * line), words, fill=25, font_size=16)
    clean = torch.tensor(np.array(page)) / 255
    image = noisy(clean, 3 / 255)
    assert psnr(sparse(image), clean) > psnr(sparse(image, noise_std=3 / 255), clean) - 0.7
    assert psnr(denoise_tv(image), clean) > psnr(image, clean)


@pytest.mark.parametrize("name", DETAILED)
def test_detail_is_not_taken_for_noise(name):
    clean = DETAILED[name]
    assert psnr(denoise_tv(clean) + 1e-6, clean) > 36
    for sigma in (2, 4, 8):
        image = noisy(clean, sigma / 255)
        assert psnr(denoise_tv(image), clean) > psnr(image, clean) - 1, sigma
    image = noisy(clean[:, :64, :64], 2 / 255)
    assert psnr(sparse(image), clean[:, :64, :64]) > psnr(image, clean[:, :64, :64]) - 1


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_total_variation_leaves_texture_that_is_stronger_than_the_noise(name):
    clean = photograph(name)[0, :, :96, :96]
    image = noisy(clean, 2 / 255)
    assert psnr(denoise_tv(image, noise_std=2 / 255), clean) > psnr(image, clean) - 0.1


@pytest.mark.parametrize("name", ["baboon", "bridge", "coastguard"])
def test_photographs_that_are_all_detail(data, name):
    from mssim_torch.io.read import read

    clean = read(data / "set14" / f"{name}.png").tensor()
    for sigma in (2, 4, 8):
        image = noisy(clean, sigma / 255)
        assert psnr(denoise_tv(image), clean) > psnr(image, clean) - 1, sigma


@settings(max_examples=10)
@given(st.floats(-6, 6), st.floats(0.02, 0.15))
def test_the_estimate_follows_the_units(exponent, sigma):
    unit, image = 10**exponent, noisy(PHOTO, sigma)
    model, scaled = estimate_noise_model(image), estimate_noise_model(unit * image)
    torch.testing.assert_close(scaled.std / unit, model.std, rtol=0.01, atol=0)
    assert std_at(model, 0.5) == pytest.approx(sigma, rel=0.15)


@pytest.mark.parametrize("quality", [90, 98])
def test_strong_noise_in_a_good_jpeg(quality):
    clean, file = PHOTO[:, :112, :112], io.BytesIO()
    pixels = (255 * noisy(clean, 25 / 255)).round().clamp(0, 255).byte()
    Image.fromarray(pixels.movedim(0, -1).numpy()).save(file, "JPEG", quality=quality)
    image = torch.tensor(np.array(Image.open(file))).movedim(-1, 0) / 255
    best = max(psnr(sparse(image, noise_std=level / 255), clean) for level in (24, 30))
    assert psnr(sparse(image), clean) > best - 1


@pytest.mark.parametrize("looks", [4, 11])
def test_speckle_is_removed_as_by_its_logarithm(looks):
    clean = photograph("camera")[0, :, 60:220, 180:340]
    factors = torch.tensor(np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)).float()
    logarithm = (clean * factors + 1 / 255).log() - factors.log().mean()
    rival = sparse(logarithm, noise_std=factors.log().std().item()).exp() - 1 / 255
    assert psnr(sparse(clean * factors), clean) > psnr(rival, clean) - 1.5


def test_speckle_on_a_picture_whose_channels_differ():
    clean = PHOTO[:, :112, :112] * torch.tensor([1, 0.3, 0.1])[:, None, None]
    factors = torch.tensor(np.random.default_rng(0).gamma(4, 1 / 4, clean.shape)).float()
    logarithm = (clean * factors + 1 / 255).log() - factors.log().mean()
    rival = sparse(logarithm, noise_std=factors.log().std().item()).exp() - 1 / 255
    assert psnr(sparse(clean * factors), clean) > psnr(rival, clean) - 1.5


@both
def test_shot_noise_above_a_sensors_offset(denoise):
    light = photograph("camera")[0, :, 60:188, 180:308] ** 3
    image = 0.03 + torch.poisson(light / 0.01) * 0.01
    assert psnr(denoise(image), light + 0.03) > psnr(image, light + 0.03) + 3


def test_the_model_says_when_it_is_in_doubt():
    assert not estimate_noise_model(noisy(RAMP, 0.03)).doubtful
    assert not estimate_noise_model(noisy(PHOTO, 0.06)).doubtful
    unsure = estimate_noise_model(noisy(photograph("grass")[..., :256:2, :256:2], 4 / 255))
    assert unsure.doubtful
    assert "doubtful" in str(unsure)
    assert estimate_noise_model(noisy(PHOTO[:, :12, :12])).doubtful


def test_the_estimate_draws_no_random_numbers_and_pickles():
    image, state = noisy(PHOTO), torch.get_rng_state()
    model = pickle.loads(pickle.dumps(estimate_noise_model(image)))
    assert torch.equal(denoise_tv(image, noise_model=model), denoise_tv(image))
    assert torch.equal(torch.get_rng_state(), state)


def test_blotchy_grass_is_not_taken_for_a_cameras_noise(data):
    clean = read(data / "set14" / "zebra.png").tensor()[:, 4:388, 100:484]
    model = estimate_noise_model(clean)
    part = clean[:, 220:340, 120:240]
    assert model.doubtful
    assert psnr(sparse(part, noise_model=model), part) > 36
