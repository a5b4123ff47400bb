from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

from mssim_torch.kernels.tv import TVSolver
from mssim_torch.restore import (
    Blur,
    Downsample,
    TVDenoiser,
    denoise_sparse,
    denoise_tv,
    estimate_noise,
    restore_tv,
)
from mssim_torch.restore.denoise import _TILES as TILES
from mssim_torch.runtime import steps
from tests import reference

CLEAN = reference.photograph("astronaut")[..., 80:208:2, 160:288:2].contiguous()
GREY = CLEAN[:, 1:2]


def noisy(image, sigma=0.1):
    return image + sigma * torch.randn_like(image)


def quality(image, clean):
    return torch.stack(
        [reference.ssim(image, clean).mean(), -10 * (image - clean).square().mean().log10()]
    )


def energy(x, y, alpha, operator=lambda x: x):
    down, across = x.diff(dim=2, append=x[:, :, -1:]), x.diff(dim=3, append=x[..., -1:])
    variation = (down**2 + across**2 + 1e-14).mean(1).sqrt().mean()
    return 1 - reference.ssim(operator(x), y, padding="replicate")[0] + alpha * variation


@settings(max_examples=30)
@given(
    st.integers(1, 40),
    st.integers(1, 300),
    st.integers(1, 3),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_edges_of_the_fused_step(height, width, channels, dtype):
    f, weights = (
        torch.rand(2, channels, height, width, dtype=dtype),
        torch.rand(2, 4, height, width, dtype=dtype),
    )
    torch.testing.assert_close(*(solved(f, weights, name) for name in ("numba", "eager")))


def solved(f, weights, backend):
    offsets, compliance = ((0, 1), (1, 0), (1, 1), (1, -1)), weights[:, :1] + 0.5
    solver = TVSolver(f, compliance, weights, offsets=offsets, backend=backend)
    solver.target.copy_(f)
    solver.run(1)
    solver.restart(compliance, weights / 5, smoothing=0.01, rate=0.2)
    return solver.run(5)


@pytest.mark.parametrize("images", [1, 2])
def test_threads_that_share_an_image_change_no_bit(images, monkeypatch):
    f, weights = torch.rand(images, 2, 150, 45), torch.rand(images, 4, 150, 45)
    results = []
    for threads in (1, 3, 4):
        monkeypatch.setattr("mssim_torch.kernels.cpu.tv.threads_for", lambda _, n=threads: n)
        steps.forget()
        results.append(solved(f, weights, "numba"))
    assert all(torch.equal(each, results[0]) for each in results)


def test_l2_fidelity_is_scikit_images_rof():
    y = noisy(GREY[0, 0].double())
    result = restore_tv(y, alpha=0.1, fidelity="l2", tolerance=1e-8)
    expected = denoise_tv_chambolle(y.numpy(), 0.1, eps=1e-12, max_num_iter=5000)
    assert (result.image - torch.tensor(expected)).abs().max() < 2e-3


@pytest.mark.parametrize("operator", [None, Blur(1.0)])
def test_reaches_the_minimum_of_its_stated_energy(operator):
    y = noisy(CLEAN[..., :20, 20:40].double(), 0.03)
    result = restore_tv(y, alpha=0.5, operator=operator, tolerance=1e-7, max_iterations=1000)
    stated = partial(energy, y=y, alpha=0.5, operator=operator or (lambda x: x))
    assert result.converged.all()
    assert (result.energy.diff(dim=0) <= 0).all()
    assert result.energy[-1].item() == pytest.approx(stated(result.image).item(), abs=1e-6)
    x = result.image.clone().requires_grad_()
    rival = torch.optim.Adam([x], 1e-4)
    for _ in range(30):
        rival.zero_grad()
        stated(x).backward()
        rival.step()
        assert stated(x) > result.energy[-1] * 0.999


def test_each_image_stops_by_itself():
    batch, calls = torch.cat([noisy(GREY), torch.full_like(GREY, 0.5)]).double(), []
    both = restore_tv(
        batch, alpha=[1.0, 2.0], max_iterations=12, progress=lambda *call: calls.append(call)
    )
    assert both.converged.tolist() == [False, True]
    assert calls == [(i, 12) for i in range(1, 13)]
    torch.testing.assert_close(
        both.image[0], restore_tv(batch[0], alpha=1.0, max_iterations=12).image
    )


def test_blur_matches_scipy():
    x, kernel = GREY.double(), torch.rand(3, 5, dtype=torch.float64)
    expected = (
        ndimage.convolve(x[0, 0], kernel, mode="nearest"),
        ndimage.gaussian_filter(x[0, 0], 1.5, mode="nearest", truncate=3.5),
    )
    torch.testing.assert_close([Blur(k)(x)[0, 0].numpy() for k in (kernel, 1.5)], list(expected))


def test_inverse_problems():
    solve = partial(restore_tv, alpha=0.05, max_iterations=60)
    blurred = noisy(Blur(1.5)(CLEAN), 0.005)
    with torch.inference_mode():
        sharpened = solve(blurred, operator=Blur(1.5)).image
    assert (quality(sharpened, CLEAN) > quality(blurred, CLEAN) + torch.tensor([0.05, 1])).all()

    small = Downsample(2)(CLEAN)
    repeated = small.repeat_interleave(2, 2).repeat_interleave(2, 3)
    assert (
        quality(solve(small, operator=Downsample(2)).image, CLEAN) > quality(repeated, CLEAN)
    ).all()

    known = torch.rand(64, 64) > 0.5
    assert quality(solve(CLEAN.where(known, torch.nan), mask=known).image, CLEAN)[1] > 24

    gamma = solve(
        255 * GREY**2, operator=lambda x: x * x / 255, data_range=255, fidelity="l2", alpha=1e-4
    )
    assert (gamma.image / 255 - GREY).abs().median() < 0.01


def test_the_papers_flow(data):
    from mssim_torch.io.read import read

    clean = read(data / "set12/01.png").tensor()[None]
    y = noisy(clean, 0.005**0.5).clamp(0, 1)
    result = restore_tv(y, alpha=255 / 0.01, method="flow", max_iterations=201, tolerance=0)
    assert quality(result.image, clean).tolist() == pytest.approx([0.82, 28.02], rel=0.015)


@pytest.mark.parametrize("clean", [GREY, CLEAN])
def test_default_denoiser_beats_rof_at_its_best(clean):
    y = noisy(clean)
    rivals = [
        denoise_tv_chambolle(y[0].numpy(), weight, channel_axis=0)
        for weight in (0.04, 0.06, 0.08, 0.1)
    ]
    best = torch.stack([quality(torch.tensor(rival)[None], clean) for rival in rivals]).amax(0)
    assert (quality(TVDenoiser()(y), clean) > best + torch.tensor([0, 0.2])).all()


def test_tiles_leave_no_seams(monkeypatch):
    y = noisy(reference.photograph("camera")[..., :200, :130])
    whole = denoise_tv(y, noise_std=0.1)
    monkeypatch.setitem(TILES, 2, 70)
    torch.testing.assert_close(denoise_tv(y, noise_std=0.1), whole, rtol=0, atol=1e-3)


@pytest.mark.parametrize("sigma", [0.02, 0.1, 0.3])
def test_noise_estimate(sigma):
    photo = reference.photograph("coffee")
    assert estimate_noise(noisy(photo, sigma)).item() == pytest.approx(sigma, rel=0.15)
    half_black = noisy(photo * (torch.arange(600) < 300), min(sigma, 0.1)).clamp(0, 1)
    assert estimate_noise(half_black).item() == pytest.approx(min(sigma, 0.1), rel=0.2)
    assert estimate_noise(noisy(torch.zeros(2, 1, 40, 40), sigma)).tolist() == pytest.approx(
        [sigma] * 2, rel=0.1
    )


@pytest.mark.parametrize(
    ("patch", "frame", "fill"), [(48, 128, 0), (48, 128, 0.5), (90, 128, 1), (40, 1500, 0)]
)
def test_noise_estimate_inside_a_flat_frame(patch, frame, fill):
    image = torch.full((frame, frame), float(fill))
    image[20 : 20 + patch, 30 : 30 + patch] = noisy(torch.full((patch, patch), 0.5), 0.05)
    assert estimate_noise(image).item() == pytest.approx(0.05, rel=0.1)


def test_a_drawing_has_no_noise():
    page = Image.new("L", (300, 300), 255)
    pen = ImageDraw.Draw(page)
    pen.ellipse((150, 150, 280, 260), fill=90, outline=0)
    pen.multiline_text((10, 10), "The quick brown fox\njumps over the lazy dog\n" * 3, fill=0)
    assert estimate_noise(torch.tensor(np.array(page))) == 0


@pytest.mark.parametrize("denoise", [denoise_tv, partial(denoise_sparse, iterations=2)])
class TestBothDenoisers:
    def test_clean_and_constant_images_stay(self, denoise):
        photo = reference.photograph("chelsea")[..., 50:178, 100:228]  # nothing but fur
        assert quality(denoise(photo), photo)[1] > 38
        for flat in (torch.zeros(20, 20), torch.full((3, 20, 20), 0.7)):
            torch.testing.assert_close(
                [denoise(flat), denoise(flat, noise_std=0.1)], [flat] * 2, rtol=0, atol=1e-3
            )

    def test_units_dtypes_batches_and_modes(self, denoise):
        pixels = (255 * noisy(GREY)).clamp(0, 255).byte()
        floats = torch.cat([pixels / 255, GREY])
        before = floats.clone()
        with torch.autocast("cpu", torch.bfloat16), torch.inference_mode():
            batch = denoise(floats, noise_std=[0.1, 0])
        assert torch.equal(floats, before)
        assert torch.equal(batch[1], GREY[0])
        result = denoise(pixels[0, 0], noise_std=25.5)
        assert (result.dtype, result.shape) == (torch.uint8, (64, 64))
        assert (result / 255 - batch[0, 0].clamp(0, 1)).abs().mean() < 3e-3

    @pytest.mark.parametrize("scale", [1e-4, 1e-12, 3e-5, 255])
    def test_any_scale_gives_the_scaled_result(self, denoise, scale):
        y = noisy(GREY, 0.08)
        for noise_std in (0.08, None):
            scaled = denoise(y * scale, noise_std=noise_std and noise_std * scale) / scale
            assert (scaled - denoise(y, noise_std=noise_std)).abs().mean() < 1e-3

    def test_a_given_noise_is_removed_however_small_beside_the_range(self, denoise):
        result = denoise(1e-6 * noisy(GREY), noise_std=1e-7, data_range=1) / 1e-6
        assert quality(result, GREY)[1] > 23

    @pytest.mark.parametrize("shape", [(1, 1), (1, 30), (3, 5, 9), (0, 3, 9, 9), (2, 13, 15)])
    def test_odd_shapes(self, denoise, shape):
        for noise_std in (None, 0.1):
            result = denoise(torch.rand(shape), noise_std=noise_std)
            assert result.shape == shape
            assert result.isfinite().all()

    def test_bad_input(self, denoise):
        for image, options, message in [
            (GREY / 0, {}, "must be finite"),
            (CLEAN[0].movedim(0, -1), {}, "channels-last"),
            (GREY[None, None], {}, "needs"),
            (GREY, {"noise_std": -1}, "noise_std"),
            (GREY, {"noise_std": [1, 2]}, "one per image"),
        ]:
            with pytest.raises(ValueError, match=message):
                denoise(image, **options)


def test_bad_restoration_input():
    for options, message in [
        ({"alpha": 0}, "alpha"),
        ({"fidelity": "l1"}, "fidelity"),
        ({"operator": lambda x: x[..., 1:]}, "initial"),
        ({"operator": torch.Tensor.detach}, "differentiable"),
        ({"initial": CLEAN}, "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            restore_tv(GREY, **{"alpha": 1, **options})
