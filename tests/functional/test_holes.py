"""`mask_mode="renormalize"`."""

import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch import metrics
from mssim_torch.check import scenes
from mssim_torch.padding import PADDINGS
from tests import reference
from tests.reference import assert_agrees, noisy_pair, value_and_grads

MODE = {"mask_mode": "renormalize"}


def with_holes(*shape, missing=0.3):
    """Two images with NaN in their holes, and the mask."""
    mask = torch.rand(shape) > missing
    return *(t.where(mask, torch.nan) for t in noisy_pair(*shape)), mask


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize(
    ("shape", "size"), [((2, 2, 15, 70), 11), ((1, 2, 7, 8, 9), (3, 5, 3)), ((2, 1, 30), 4)]
)
def test_against_the_formula(backend, shape, size, padding):
    x, y, mask = with_holes(*shape)
    options = {"window_size": size, "padding": padding, "mask": mask, **MODE}
    options["weight"] = torch.rand(shape[2:], dtype=torch.float64)
    ours = backend.bind(m.ssim, reduction="none", spatial_dims=len(shape) - 2, **options)
    assert_agrees(ours, partial(reference.ssim, **options), *backend.put(x, y))
    for gradient in value_and_grads(ours, *backend.put(x, y))[1:]:
        assert not gradient.cpu()[~mask].any()


def test_one_window_by_hand(backend):
    x, y, mask = with_holes(5, 5)
    mask[2, 2], x[2, 2], y[2, 2] = True, 0.3, 0.4
    a, b = x[mask], y[mask]
    covariance = torch.cov(torch.stack([a, b]), correction=0)
    luminance = (2 * a.mean() * b.mean() + 1e-4) / (a.mean() ** 2 + b.mean() ** 2 + 1e-4)
    exact = luminance * (2 * covariance[0, 1] + 9e-4) / (covariance.trace() + 9e-4)
    ours = backend.bind(m.ssim, window_size=5, sigma=None, mask=mask, **MODE)
    assert float(ours(*backend.put(x, y))) == pytest.approx(float(exact), abs=1e-6)


def test_the_map_is_0_at_holes_even_wider_than_the_window(backend):
    x, y, mask = with_holes(1, 1, 14, 20)
    mask[..., 3:11, 4:15] = False
    options = {"window_size": 3, "padding": "replicate", "mask": mask, **MODE}

    def exact(x, y):
        luminance, cs, weight = reference.maps(x, y, **options)
        return luminance * cs * weight

    assert_agrees(backend.bind(m.ssim_map, **options), exact, *backend.put(x, y), tolerance=2e-4)


@pytest.mark.parametrize("shape", [(2, 2, 21, 38), (1, 1, 13, 12, 15)])
def test_scales_against_the_formula(backend, shape):
    x, y, mask = with_holes(*shape, missing=0.5)
    weights = 0.2, 0.3, 0.5
    ours = backend.bind(
        m.ms_ssim, scale_weights=weights, window_size=3, mask=mask, reduction="none", **MODE
    )
    exact = partial(reference.ms_ssim_over_holes, mask=mask, weights=weights, window_size=3)
    assert_agrees(ours, exact, *backend.put(x, y), tolerance=1e-4)


@settings(max_examples=30)
@given(
    st.sampled_from([(2, 3, 19, 41), (19, 41), (2, 1, 1, 41), (3, 19, 1), (1,)]),
    st.sampled_from(PADDINGS),
    st.floats(0, 0.6),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_edges_of_masks_that_broadcast(mask_shape, padding, missing, dtype):
    pair = noisy_pair(2, 3, 19, 41, dtype=dtype)
    mask = torch.rand(mask_shape) >= missing
    mask[..., mask.shape[-1] // 2] = True
    options = {"window_size": 3, "padding": padding, "mask": mask}
    ours = partial(m.ms_ssim, scale_weights=(0.4, 0.6), reduction="none", **options, **MODE)
    exact = partial(reference.ms_ssim_over_holes, weights=(0.4, 0.6), **options)
    assert_agrees(ours, exact, *pair, tolerance=3e-4)


@pytest.mark.parametrize("padding", PADDINGS)
def test_without_holes_nothing_changes(padding):
    plain = partial(m.ssim, padding=padding)
    for mask in (None, torch.ones(1, dtype=torch.bool)):
        assert_agrees(partial(plain, mask=mask, **MODE), plain, *noisy_pair(2, 1, 14, 15))


@pytest.mark.parametrize("name", ["astronaut", "page", "grass"])
def test_a_twentieth_missing_moves_the_scores_little(name):
    y = reference.photograph(name)[..., :191, :300]
    mask = torch.rand(y.shape[2:]) > 0.05
    blurred = F.avg_pool2d(y, 5, 1, 2, count_include_pad=False)
    for x in (y + 0.1 * torch.randn_like(y), blurred):
        holed = x.where(mask, torch.nan)
        for score in (m.ssim, m.ms_ssim, m.ssim_rho, m.ssim_cos, partial(m.ssim, downsample=True)):
            assert abs(score(holed, y, mask=mask, **MODE) - score(x, y)) < 0.02


@pytest.mark.parametrize("name", scenes.SCENES)
def test_float32_on_awkward_scenes(double_backend, name):
    """The two bounds of docs/api.md."""
    x, y, peak = scenes.SCENES[name]((1, 1, 96, 100))
    options = {"mask": torch.rand(96, 100) > 0.1, "data_range": peak, **MODE}
    exact = value_and_grads(partial(reference.ssim, **options), x.double(), y.double())

    def errors(function):
        value, gradient, _ = value_and_grads(partial(function, **options), x, y)
        return float((value - exact[0]).abs()), float(
            (gradient - exact[1]).norm() / exact[1].norm()
        )

    ours = errors(partial(m.ssim, reduction="none", backend=double_backend))
    plain = errors(partial(reference.ssim, dtype=torch.float32))
    for own, theirs, bound in zip(ours, plain, (1e-5, 1e-4), strict=True):
        assert own <= bound or not own > 3 * theirs  # the plain formula's may be NaN


def test_downsampling_takes_the_mean_of_what_is_there():
    x, y, mask = with_holes(1, 1, 400, 402)
    share = F.avg_pool2d(mask.double(), 2)
    small = [F.avg_pool2d(t.nan_to_num(), 2) / share for t in (x, y)]
    exact = reference.ssim(*small, mask=share > 0, **MODE)[0]
    torch.testing.assert_close(m.ssim(x, y, mask=mask, downsample=True, **MODE), exact)


def test_losses_accumulators_and_value_and_gradient():
    x, y, mask = with_holes(2, 2, 14, 15)
    exact = reference.ssim(x.requires_grad_(), y, mask=mask, **MODE).mean()
    errors = torch.stack([(a - b)[own].abs().mean() for a, b, own in zip(x, y, mask, strict=True)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        torch.testing.assert_close(m.SSIMLoss(**MODE)(x, y, mask), 1 - exact)
        mixed = m.L1SSIMLoss(0.2, mask=mask, **MODE)(x, y)
        torch.testing.assert_close(mixed, 0.2 * (1 - exact) + 0.8 * errors.mean())
        torch.testing.assert_close(metrics.SSIM(**MODE)(x, y, mask), exact.float())
    got = m.ssim_value_and_grad(x, y, mask=mask, **MODE)
    torch.testing.assert_close(got, (exact, *torch.autograd.grad(exact, x)))


def test_gradcheck_and_compilation(double_backend):
    pair = [t.requires_grad_() for t in noisy_pair(2, 1, 7, 8)]
    options = {"window_size": 3, "mask": torch.rand(7, 8) > 0.3, "backend": double_backend, **MODE}
    for function in (
        m.SSIMLoss(padding="reflect", **options),
        partial(m.ssim_map, **options),
        partial(m.ms_ssim, scale_weights=(0.4, 0.6), **options),
    ):
        assert torch.autograd.gradcheck(function, pair, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(function, pair, fast_mode=True)
        torch.compiler.reset()
        assert_agrees(torch.compile(function, fullgraph=True, backend="aot_eager"), function, *pair)


def test_the_mode_is_checked_and_advised():
    x, y, mask = with_holes(1, 1, 30, 30)
    with pytest.raises(ValueError, match="mask_mode must be one of 'windows', 'renormalize'"):
        m.SSIMLoss(mask_mode="renormalise")
    with pytest.warns(UserWarning, match='mask_mode="renormalize"'):
        m.SSIMLoss()(x, y, mask)
