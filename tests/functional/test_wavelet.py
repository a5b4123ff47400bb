"""`cw_ssim`, its loss and its accumulator."""

from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch import metrics
from tests.functional.test_published import grey
from tests.reference import assert_agrees, noisy_pair, photograph, value_and_grads

SMALL = {"levels": 2, "orientations": 4, "window_size": 3}


def coarsest_bands(images, levels, orientations):
    """Simoncelli's pyramid, level by level, on a centred spectrum that each level crops."""
    spectrum = torch.fft.fftshift(torch.fft.fft2(images, norm="forward"), (-2, -1))
    ramps = [(np.arange(n) - n // 2) / (n / 2) for n in images.shape[-2:]]
    down, across = torch.tensor(np.array(np.meshgrid(*ramps, indexing="ij")))
    log_radius, angle = torch.hypot(down, across).log2(), torch.atan2(down, across)

    def high_pass(level):
        return (np.pi / 2 * (log_radius + level).clamp(-1, 0)).cos() ** 2

    for level in range(levels):
        spectrum = spectrum * (1 - high_pass(level)).sqrt()
        if level:
            starts = [n // 2 - (n + 1) // 2 // 2 for n in angle.shape]
            rows, columns = (
                slice(a, a + (n + 1) // 2) for a, n in zip(starts, angle.shape, strict=True)
            )
            spectrum, log_radius, angle = (
                t[..., rows, columns] for t in (spectrum, log_radius, angle)
            )
    for band in range(orientations):
        lobe = (angle - np.pi * band / orientations).cos().clamp(min=0) ** (orientations - 1)
        filtered = torch.fft.ifftshift(2 * spectrum * high_pass(levels).sqrt() * lobe, (-2, -1))
        yield torch.fft.ifft2(filtered, norm="forward")


def exact(x, y, levels=4, orientations=8, window_size=7, k=1e-5, pooling_sigma=0.25):
    """For each plane."""
    box = partial(F.avg_pool2d, kernel_size=window_size, stride=1)
    scores = []
    for a, b in zip(*(coarsest_bands(t, levels, orientations) for t in (x, y)), strict=True):
        product = a * b.conj()
        correlation = torch.hypot(box(product.real), box(product.imag))
        local = (2 * correlation + k**2) / (box(a.abs() ** 2 + b.abs() ** 2) + k**2)
        down, across = (torch.arange(n).double() - (n - 1) / 2 for n in local.shape[2:])
        sigma = (pooling_sigma or np.inf) * a.shape[2]
        weights = torch.exp(-(down[:, None] ** 2 + across**2) / (2 * sigma**2))
        scores.append((local * weights).sum((2, 3)) / weights.sum())
    return torch.stack(scores).mean(0)


def test_einstein(data):
    known = {"meanshift": 1, "contrast": 0.9693, "impulse": 0.9959, "blur": 0.9968, "jpg": 0.9751}
    original = grey(data / "einstein/einstein.png")
    for name, expected in known.items():
        value = m.cw_ssim(grey(data / f"einstein/{name}.png"), original)
        assert value.item() == pytest.approx(expected, abs=1e-4)
    assert m.cw_ssim(original.roll(2, 1), original).item() == pytest.approx(0.9944, abs=1e-4)


def test_against_the_pyramid(backend):
    ours = backend.bind(m.cw_ssim, reduction="none", per_channel=True)
    assert_agrees(ours, exact, *backend.put(*noisy_pair(2, 2, 57, 70)), tolerance=3e-5)


@settings(max_examples=25)
@given(
    st.tuples(st.integers(13, 40), st.integers(13, 40)),
    st.integers(1, 3),
    st.integers(2, 5),
    st.integers(2, 4),
    st.sampled_from([None, 0.4]),
)
def test_any_size_and_options(size, levels, orientations, window_size, sigma):
    options = {"levels": levels, "orientations": orientations, "window_size": window_size}
    options |= {"pooling_sigma": sigma, "k": 0.01}
    loss = m.CWSSIMLoss(**options)
    assert_agrees(loss, lambda x, y: 1 - exact(x, y, **options).mean(), *noisy_pair(1, 2, *size))


def test_it_forgives_a_shift_but_not_another_picture():
    y = photograph("camera")
    shifted = y[..., 2:258, 1:257], y[..., :256, :256]
    assert m.cw_ssim(*shifted) > 0.95 > 0.85 > m.ssim(*shifted)
    assert m.cw_ssim(y.flip(-1), y) < 0.6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_flat_images_have_finite_derivatives(dtype):
    noise, flat = torch.rand(50, 53, dtype=dtype), torch.full((50, 53), 0.7, dtype=dtype)
    score = partial(m.cw_ssim, data_range=1)
    for x, y, expected in (
        (flat, flat, 1),
        (0 * flat, flat, 1),
        (flat, noise, 0),
        (1e5 * noise, flat, 0),
    ):
        value, *gradients = value_and_grads(score, x, y)
        assert value.item() == pytest.approx(expected, abs=1e-4)
        _, curvature = torch.autograd.functional.hvp(partial(score, target=y), x, noise)
        assert all(each.isfinite().all() for each in (*gradients, curvature))


def test_the_options_that_it_shares_with_ssim():
    x, y = noisy_pair(2, 3, 12, 16)
    planes = exact(x, y, k=0.05, **SMALL)
    score = partial(m.cw_ssim, k=0.05, **SMALL)
    torch.testing.assert_close(score(x, y, reduction="sum"), planes.mean(1).sum())
    torch.testing.assert_close(score(x, y, channel_weights=(0, 1, 1)), planes[:, 1:].mean())
    ranges = torch.tensor([2.0, 50.0]).view(2, 1, 1, 1)
    torch.testing.assert_close(score(x * ranges, y * ranges, data_range=ranges), planes.mean())
    ensemble = torch.stack([x, y], 1)
    torch.testing.assert_close(score(ensemble, y[:, None], spatial_dims=2), (planes.mean() + 1) / 2)
    assert score(x[:0], y[:0], reduction="sum") == 0
    metric = metrics.CWSSIM(k=0.05, per_channel=True, **SMALL)
    metric.update(x[:1], y[:1])
    metric.update(x[1:], y[1:])
    torch.testing.assert_close(metric.compute(), planes.mean(0).float())


def test_a_weight_chooses_the_region():
    y = torch.rand(40, 96)
    x = torch.cat([y[:, :48], torch.rand(40, 48)], 1)
    left = ((torch.arange(96) - 24).abs() < 12).float()
    loss = m.CWSSIMLoss(pooling_sigma=None, **SMALL)
    assert loss(x, y, weight=left) < 0.01 < 0.2 < loss(x, y, weight=left.flip(0))


@pytest.mark.slow
def test_derivatives_vmap_and_compilation():
    x, y = (t.requires_grad_() for t in noisy_pair(2, 1, 8, 9))
    loss = m.CWSSIMLoss(data_range=1, **SMALL)
    assert torch.autograd.gradgradcheck(loss, (x, y), fast_mode=True)
    assert_agrees(torch.vmap(loss), lambda x, y: 1 - exact(x, y, **SMALL)[:, 0], x, y)
    torch.compiler.reset()
    assert_agrees(torch.compile(loss, fullgraph=True, backend="aot_eager"), loss, x, y)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((48, 60), {}, "too small for levels=4.*need 49"),
        ((60, 60, 3), {}, "channels-last"),
        ((1, 1, 60, 60, 60), {}, "2 spatial axes"),
        ((60, 60), {"levels": 0}, "levels must be at least 1"),
        ((60, 60), {"orientations": 1}, "orientations must be at least 2"),
        ((60, 60), {"k": 0}, "k must be positive"),
        ((60, 60), {"padding": "zeros"}, "unexpected keyword argument 'padding'"),
        ((60, 60), {"ori": 4}, "Did you mean 'orientations'"),
    ],
)
def test_bad_input(shape, options, message):
    x = torch.rand(shape)
    for make in (lambda **k: partial(m.cw_ssim, **k), m.CWSSIMLoss, metrics.CWSSIM):
        with pytest.raises((TypeError, ValueError), match=message):
            make(**options)(x, x)


def test_the_accumulator_refuses_a_mask():
    x = torch.rand(60, 60)
    with pytest.raises(ValueError, match="takes no mask"):
        metrics.CWSSIM().update(x, x, x > 0)
