"""Noise that is not white: what the estimate finds, and what the denoisers make of it."""

import io
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from mssim_torch.restore import (
    NoiseModel,
    TVDenoiser,
    denoise_sparse,
    denoise_tv,
    estimate_noise_model,
)
from mssim_torch.restore.noise.whitening import Whitening
from tests.reference import photograph
from tests.restore.test_tv import CLEAN, noisy, quality

PHOTO = photograph("astronaut")[0, :, 40:200, 140:300]
RAMP = torch.linspace(0.1, 0.9, 320).expand(3, 256, -1)
both = pytest.mark.parametrize("denoise", [denoise_tv, partial(denoise_sparse, iterations=2)])


def psnr(image, clean):
    return -10 * (image - clean).square().mean().log10().item()


def camera_noise(clean, gain=0.004, shared=0.6, blur=0.7):
    """Of variance `gain`·(clean + 0.1), with that share common to the channels."""
    draws = torch.tensor(ndimage.gaussian_filter(torch.randn(4, *clean.shape[1:]), (0, blur, blur)))
    draws = (1 - shared) ** 0.5 * draws[:3] + shared**0.5 * draws[3]
    return draws / draws.std() * (gain * (clean + 0.1)).sqrt()


def std_at(model, brightness):
    curves = zip(model.brightness, model.std, strict=True)
    return np.array([np.interp(brightness, *curve) for curve in curves])


@settings(max_examples=8)
@given(st.floats(1e-4, 0.01), st.floats(0, 0.9))
def test_finds_the_level_against_brightness_and_the_correlation(gain, shared):
    model = estimate_noise_model(RAMP + camera_noise(RAMP, gain, shared, blur=0))
    for level in (0.2, 0.5, 0.8):
        assert std_at(model, level) == pytest.approx((gain * (level + 0.1)) ** 0.5, rel=0.12)
    assert model.correlation[0, 1:].tolist() == pytest.approx([shared] * 2, abs=0.08)
    assert "white" in str(model)


def test_finds_the_spectrum():
    model = estimate_noise_model(RAMP + camera_noise(RAMP, blur=0.55))
    response = np.fft.rfft2(
        ndimage.gaussian_filter(np.eye(1, 200**2).reshape(200, 200), 0.55, mode="wrap")
    )
    steps = [round(200 * f / 2**0.5) for f in model.frequencies]
    expected = np.abs(response[steps, steps])
    found = model.spectrum[:, 0, 0].sqrt().numpy()
    assert found / found[3] == pytest.approx(expected / expected[3], abs=0.15)
    assert "when coarse" in str(model)


def test_whitening_makes_noise_plain_and_is_undone():
    image = RAMP + camera_noise(RAMP, blur=0)
    whitening = Whitening(estimate_noise_model(image), 0, opponent=True, coarse=0)
    noise = whitening.planes(image) - whitening.planes(RAMP)
    for part in noise.split(160, 2):
        torch.testing.assert_close(part.flatten(1).cov(), torch.eye(3), rtol=0, atol=0.2)
    torch.testing.assert_close(
        whitening.image(whitening.planes(image), image), image, rtol=0, atol=5e-3
    )


@both
def test_camera_like_noise_is_removed_blind(denoise):
    image = PHOTO + camera_noise(PHOTO)
    assert psnr(denoise(image), PHOTO) > psnr(image, PHOTO) + 1.8


@both
def test_grey_repeated_in_three_channels_is_as_good_as_one(denoise):
    clean = photograph("camera")[0, :, 60:188, 180:308]
    image = noisy(clean, 0.08)
    result = denoise(image.expand(3, -1, -1))
    assert psnr(result, clean) > psnr(denoise(image), clean) - 0.15
    assert (result - result[0]).abs().max() < 1e-4


def test_noise_that_went_through_jpeg():
    file = io.BytesIO()
    pixels = (255 * noisy(PHOTO, 20 / 255)).round().clamp(0, 255).byte()
    Image.fromarray(pixels.movedim(0, -1).numpy()).save(file, "JPEG", quality=90)
    image = torch.tensor(np.array(Image.open(file))).movedim(-1, 0) / 255
    denoise = partial(denoise_sparse, image, iterations=2)
    best_white = max(psnr(denoise(noise_std=level / 255), PHOTO) for level in (15, 20))
    assert psnr(denoise(), PHOTO) > max(best_white - 0.2, psnr(image, PHOTO) + 5.5)


@both
@pytest.mark.parametrize("is_given", [False, True])
def test_each_channel_gains_when_their_levels_differ(denoise, is_given):
    levels = [0.03, 0.015, 0.1]
    image = noisy(PHOTO, torch.tensor(levels)[:, None, None])
    result = denoise(image, noise_std=levels if is_given else None)
    assert all(psnr(r, c) > psnr(n, c) + 1 for r, n, c in zip(result, image, PHOTO, strict=True))


@both
def test_white_noise_estimated_is_as_good_as_given(denoise):
    image = noisy(PHOTO, 0.06)
    assert psnr(denoise(image), PHOTO) > psnr(denoise(image, noise_std=0.06), PHOTO) - 0.15


@both
def test_a_channel_without_noise_is_kept(denoise):
    image = noisy(CLEAN, torch.tensor([0.1, 0, 0.1])[:, None, None])
    result = denoise(image, noise_std=[0.1, 0, 0.1])
    torch.testing.assert_close(result[:, 1], CLEAN[:, 1])
    assert quality(result, CLEAN)[1] > quality(image, CLEAN)[1] + 4


def test_a_model_is_reused_and_stored(tmp_path):
    burst = torch.stack([PHOTO + camera_noise(PHOTO) for _ in range(2)])
    model = estimate_noise_model(burst[0])
    torch.save(TVDenoiser(noise_model=model), tmp_path / "module.pt")
    module = torch.load(tmp_path / "module.pt", weights_only=False)
    result = module(burst)
    torch.testing.assert_close(result[0], denoise_tv(burst[0]))
    assert psnr(result[1], PHOTO) == pytest.approx(psnr(result[0], PHOTO), abs=0.3)
    assert torch.equal(module(burst[0], 0.1), denoise_tv(burst[0], noise_std=0.1))
    assert torch.equal(denoise_tv(burst, noise_model=model.scaled(0)), burst)


def test_a_burst_gives_the_model_of_its_frames():
    """On a calm picture, since in doubt the level is lowered by how unsure each reading is."""
    burst = torch.stack([RAMP + camera_noise(RAMP) for _ in range(2)])
    whole, single = estimate_noise_model(burst), estimate_noise_model(burst[0])
    assert not whole.doubtful
    assert std_at(whole, 0.5) == pytest.approx(std_at(single, 0.5), rel=0.15)


def test_lists_of_levels_and_strengths():
    batch = noisy(CLEAN[..., :20, :20].expand(3, -1, -1, -1))
    levels, strengths = [0.05, 0.1, 0.2], [0, 1, 2]
    by_image = denoise_tv(batch, noise_std=levels, strength=strengths)
    by_channel = denoise_tv(batch, noise_std=[levels])
    for i, image in enumerate(batch):
        assert torch.equal(
            by_image[i], denoise_tv(image, noise_std=levels[i], strength=strengths[i])
        )
        assert torch.equal(by_channel[i], denoise_tv(image, noise_std=levels))


@pytest.mark.parametrize(
    ("folder", "name", "gain"), [("cc", "d800_iso1600_1", 2), ("confocal", "fish", 5)]
)
def test_real_pairs(data, folder, name, gain):
    from mssim_torch.io.read import read

    image, mean = (
        read(data / "real-noise" / folder / f"{name}_{kind}.png").tensor()
        for kind in ("real", "mean")
    )
    assert psnr(denoise_tv(image), mean) > psnr(image, mean) + gain


def test_bad_input():
    model = estimate_noise_model(noisy(CLEAN))
    for call, message in [
        (lambda: denoise_tv(CLEAN, noise_model=model, noise_std=0.1), "not both"),
        (lambda: denoise_sparse(CLEAN[:, :1], noise_model=model), "has 3 channels"),
        (lambda: denoise_tv(CLEAN, noise_model=0.1), "must be a NoiseModel"),
        (lambda: denoise_tv(CLEAN, strength=[1, 2]), "strength"),
        (lambda: estimate_noise_model(CLEAN[:0]), "must hold an image"),
        (lambda: model.scaled(-1), "factor"),
        (lambda: NoiseModel(model.brightness, -model.std, model.spectrum), "negative"),
        (lambda: NoiseModel(model.brightness, model.std, -model.spectrum), "covariances"),
        (lambda: NoiseModel(model.brightness, model.std[:2], model.spectrum), "must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
