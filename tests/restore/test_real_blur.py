"""Blur as cameras and microscopes make it, and kernels as users bring them."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage.restoration import richardson_lucy

from benchmarks.real_blur import beads, lamps, one_sided_richardson_lucy
from mssim_torch.restore import Blur, deblur_sparse, restore_tv
from mssim_torch.restore.blur_kernel import kernel_of
from tests.restore.test_blind import psnr
from tests.restore.test_inverse import HOOK, SCENE, SHARP, blurred

BELL = np.exp(-np.add.outer(*[np.arange(-7, 8) ** 2] * 2) / (2 * 1.3**2))
BELL /= BELL.sum()


def by_tv(image, kernel, **noise):
    return restore_tv(image, operator=Blur(kernel), max_iterations=50, **noise).image


BOTH = pytest.mark.parametrize("deblur", [deblur_sparse, by_tv])


@pytest.mark.parametrize("shape", [(4, 4), (3, 6), (2, 3, 4), (1, 5, 2)])
def test_blur_takes_even_kernels_and_arrays_of_two_or_three_axes(shape):
    kernel = np.random.default_rng(0).random(shape)
    images = torch.rand(2, 7, 8, 9, dtype=torch.float64)
    odd = np.pad(kernel, [(0, 1 - side % 2) for side in shape])
    expected = ndimage.convolve(images, odd[(None,) * (4 - odd.ndim)], mode="nearest")
    for given in (kernel, kernel.tolist(), torch.tensor(kernel)):
        torch.testing.assert_close(Blur(given)(images), torch.tensor(expected))
    assert Blur(kernel)(images.new_zeros(0, 2, *shape)).shape == (0, 2, *shape)


def test_blur_takes_a_sigma_for_each_axis():
    volume = torch.rand(9, 10, 11, dtype=torch.float64)
    expected = ndimage.gaussian_filter(volume, (2, 0, 1), mode="nearest", truncate=3.5)
    torch.testing.assert_close(Blur((2, 0, 1))(volume), torch.tensor(expected))


@BOTH
def test_clipped_lamps_do_not_ring(deblur):
    scene = lamps(SCENE[0], count=5, brightest=40, seed=0)[None]
    image = blurred(HOOK, 0.005, scene).clamp(0, 1)
    sharp = scene[..., 12:-12, 12:-12].clamp(max=1)
    rival = max(psnr(one_sided_richardson_lucy(image, HOOK, n), sharp) for n in (30, 200))
    assert psnr(deblur(image, HOOK), sharp) > rival + 1


@pytest.mark.parametrize("kernel", [BELL, np.pad(HOOK, 4)], ids=["Gaussian", "motion"])
def test_a_kernel_is_mended(kernel):
    exact = kernel_of("blur", kernel, (99, 99))
    with pytest.warns(UserWarning, match="centre in the corner"):
        torch.testing.assert_close(kernel_of("blur", np.fft.ifftshift(kernel), (99, 99)), exact)
    with pytest.warns(UserWarning, match="fftshift"):
        kernel_of("blur", Blur(np.fft.ifftshift(kernel)), (99, 99))
    for grain in (0, 1):
        photographed = (
            np.random.default_rng(0).normal(251 * kernel / kernel.max() + 4, grain).round()
        )
        with pytest.warns(UserWarning, match="background"):
            found = kernel_of("blur", photographed / photographed.sum(), (99, 99))
        assert (found - exact).abs().sum() < 0.08


def test_true_kernels_are_left_alone():
    radii = np.hypot(*(np.indices((21, 21)) - 10))
    corner = np.zeros((9, 9))
    corner[0] = corner[:, 0] = 1
    double_image = np.array([[1.0, 0, 0, 0, 0, 0, 1]])
    tails = [(1 + radii**2 / 4) ** -power for power in (1.5, 3)]
    others = np.ones((7, 7)), np.eye(9), radii < 10, abs(radii - 9.5) < 1, BELL[5:10, 5:10]
    for kernel in (corner, double_image, *tails, *others):
        expected = torch.tensor(kernel, dtype=torch.float64)
        torch.testing.assert_close(kernel_of("blur", kernel, (99, 99)), expected)


def test_a_jpeg_needs_no_stated_noise():
    file = io.BytesIO()
    Image.fromarray((255 * blurred(HOOK, 0)[0, 0]).round().byte().numpy()).save(
        file, "JPEG", quality=90
    )
    image = torch.tensor(np.array(Image.open(file))) / 255
    blind, told = (psnr(deblur_sparse(image, HOOK, noise_std=s), SHARP[0, 0]) for s in (None, 0.01))
    assert blind > told - 0.7


@BOTH
@pytest.mark.parametrize("exposure", [0.9, 1.4])
def test_too_wide_a_blur_warns(deblur, exposure):
    image = blurred(1.5, 0.003, exposure * SCENE).clamp(0, 1)
    with pytest.warns(UserWarning, match="too wide"):
        deblur(image, 4.0)


@pytest.mark.slow
@BOTH
def test_volumes_beat_richardson_lucy_on_beads(deblur):
    sigmas = 2.0, 1.2, 1.2
    sharp = beads((24, 32, 32), count=10, radius=0, seed=0)
    image = torch.tensor(ndimage.gaussian_filter(sharp, sigmas)) + 5e-4 * torch.randn_like(sharp)
    kernel = kernel_of("blur", sigmas, sharp.shape).numpy()
    rivals = [richardson_lucy(image.relu().numpy(), kernel, n, clip=False) for n in (30, 100)]
    best = max(psnr(torch.tensor(each), sharp) for each in rivals)
    for blur in (sigmas, kernel):
        assert psnr(deblur(image[None, None], blur)[0, 0], sharp) > best + 1
