"""Values from independent float64 implementations, for faults that other libraries have had."""

import pytest
import torch

from mssim_torch import ms_ssim, ssim
from tests.reference import WANG_WEIGHTS, pattern, value_and_grads

PLAIN = 0.89599285


def score(backend, x, y, function=ssim, **options):
    return backend.bind(function, **options)(*backend.put(x, y)).tolist()


@pytest.mark.parametrize(
    ("size", "options", "expected"),
    [
        ((16, 16), {}, PLAIN),
        ((16, 16), {"padding": "zeros"}, 0.92736457),
        ((16, 16), {"padding": "reflect"}, 0.90169290),
        ((16, 16), {"padding": "replicate"}, 0.90277366),
        ((16, 16), {"window_size": 7, "sigma": None, "sample_covariance": True}, 0.90176555),
        ((16, 24), {"window_size": (3, 11)}, 0.89612823),
        ((33, 17), {}, 0.88985387),
    ],
)
def test_windows_and_paddings(backend, size, options, expected):
    assert score(backend, *pattern(*size), **options) == pytest.approx(
        expected, abs=backend.tolerance
    )


def test_gradient_reaches_both_images(backend):
    x, y = (t.requires_grad_() for t in backend.put(*pattern()))
    backend.bind(ssim)(x, y).backward()
    assert [x.grad[8, 8].item(), y.grad[8, 8].item()] == pytest.approx(
        [0.032768, -0.054697], abs=1e-6
    )


def test_overshoot_and_negative_scores(backend):
    x, y = pattern()
    assert score(backend, x, 1.25 * y) == pytest.approx(0.90655291, abs=backend.tolerance)
    value, gradient, _ = value_and_grads(backend.bind(ssim), *backend.put(x, 1 - x))
    assert value.item() == pytest.approx(-0.95941928, abs=backend.tolerance)
    assert gradient.abs().max() > 1e-4


def test_data_far_from_zero(backend):
    x, y = pattern(dtype=torch.float32)
    assert score(backend, x + 1000, y + 1000, data_range=1) == pytest.approx(0.896418, abs=1e-4)


def test_half_precision(backend):
    x, y = ((0.875 + t / 16).half() for t in pattern())
    assert score(backend, x, y) == pytest.approx(0.966200, abs=2e-6)


@pytest.mark.parametrize(("a", "b"), [(0.0, 0.0), (0.6, 0.6 + 1e-7)])
def test_flat_images_under_autocast(backend, a, b):
    with torch.autocast(backend.device, torch.bfloat16):
        assert 1 - 1e-6 <= score(backend, torch.full((16, 16), a), torch.full((16, 16), b)) <= 1


def test_uint8_constants(backend):
    x, y = (torch.full((16, 16), level, dtype=torch.uint8) for level in (100, 200))
    assert score(backend, x, y) == pytest.approx(0.80002601, abs=1e-6)


def test_each_image_has_its_own_score_and_range(backend):
    x, y = pattern()
    batch = torch.stack([x, x])[:, None], torch.stack([y, x])[:, None]
    assert score(backend, *batch, reduction="none") == pytest.approx(
        [PLAIN, 1], abs=backend.tolerance
    )
    batch = torch.stack([x, 0.1 * x])[:, None], torch.stack([y, 0.1 * y])[:, None]
    scores = score(backend, *batch, reduction="none", data_range=[1, 0.1])
    assert scores == pytest.approx([PLAIN, PLAIN], abs=backend.tolerance)


def test_volume_of_equal_slices(backend):
    x, y = (t.expand(1, 1, 11, 16, 16) for t in pattern())
    assert score(backend, x, y) == pytest.approx(PLAIN, abs=backend.tolerance)


def test_masked_nan(backend):
    x, y = (torch.cat([t, torch.full_like(t, torch.nan)], 1) for t in backend.put(*pattern()))
    value, *gradients = value_and_grads(backend.bind(ssim, mask=torch.arange(32) < 16), x, y)
    assert value.item() == pytest.approx(PLAIN, abs=backend.tolerance)
    for gradient in gradients:
        assert gradient.isfinite().all()
        assert not gradient[:, 16:].any()


def test_multiscale(backend):
    flat = torch.ones(161, 161, dtype=torch.float64)
    three = [weight / sum(WANG_WEIGHTS[:3]) for weight in WANG_WEIGHTS[:3]]
    scores = [
        score(backend, *pattern(176, 176), ms_ssim),
        score(backend, 0.25 * flat, 0.75 * flat, ms_ssim),
        score(backend, *pattern(64, 64), ms_ssim, scale_weights=three),
    ]
    assert scores == pytest.approx([0.94079135, 0.93418682, 0.91849898], abs=backend.tolerance)
