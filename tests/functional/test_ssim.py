"""Every backend against the naive formula, across shapes, dtypes and options."""

from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from mssim_torch import L1SSIMLoss, SSIMLoss, ssim, ssim_map, ssim_value_and_grad
from mssim_torch.padding import PADDINGS
from tests import reference
from tests.reference import assert_agrees, noisy_pair, value_and_grads


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize(
    ("shape", "window"), [((2, 1, 40), 11), ((2, 2, 13, 19), 11), ((1, 1, 5, 7, 12), (3, 5, 7))]
)
def test_value_and_gradients(backend, shape, window, padding):
    options = {"padding": padding, "window_size": window}
    ours = backend.bind(ssim, reduction="none", spatial_dims=len(shape) - 2, **options)
    assert_agrees(ours, partial(reference.ssim, **options), *backend.put(*noisy_pair(*shape)))


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("shape", [(2, 2, 12, 15), (2, 1, 15), (1, 1), (12, 1)])
def test_mask_and_weight(backend, shape, padding):
    options = {"mask": torch.rand(shape) > 0.03, "weight": torch.rand(shape), "padding": padding}
    ours = backend.bind(ssim, reduction="none", window_size=3, **options)
    theirs = partial(reference.ssim, window_size=3, **options)
    assert_agrees(ours, theirs, *backend.put(*noisy_pair(2, 2, 12, 15)))


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("shape", [(1, 2, 12, 14), (1, 1, 4, 6, 9)])
def test_map(backend, shape, padding):
    options = {"padding": padding, "window_size": 3, "mask": torch.rand(shape) > 0.02}

    def theirs(x, y):
        return torch.stack(reference.maps(x, y, **options)).prod(0)

    assert_agrees(backend.bind(ssim_map, **options), theirs, *backend.put(*noisy_pair(*shape)))


@pytest.mark.parametrize("taps", [33, 17])
def test_large_windows(double_backend, taps):
    options = {"window_size": taps, "sigma": taps / 6, "padding": "reflect"}
    ours = partial(ssim, reduction="none", backend=double_backend, **options)
    assert_agrees(ours, partial(reference.ssim, **options), *noisy_pair(1, 1, 50, 61))


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_l1_mix(backend, padding, reduction):
    def theirs(x, y):
        scores = reference.ssim(x, y, padding=padding, window_size=3, data_range=2)
        losses = 0.7 * (x - y).abs().mean((1, 2, 3)) + 0.3 * (1 - scores)
        return losses if reduction == "none" else getattr(losses, reduction)()

    x, y = backend.put(*noisy_pair(2, 1, 9, 19))
    x[..., :3] = y[..., :3]  # where |x - y| has no slope
    options = {"padding": padding, "reduction": reduction, "window_size": 3, "data_range": 2}
    assert_agrees(L1SSIMLoss(0.3, backend=backend.name, **options), theirs, x, y)


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_masked_l1_mix_averages_the_unmasked_pixels(backend, reduction):
    def theirs(x, y):
        x, y = x[..., :16], y[..., :16]
        errors = ((x - y).abs() * weight[:16]).mean((1, 2, 3)) / weight[:16].mean()
        losses = 0.8 * errors + 0.2 * (1 - reference.ssim(x, y, window_size=3, weight=weight[:16]))
        return losses if reduction == "none" else losses.mean()

    (x, y), weight = backend.put(*noisy_pair(2, 2, 6, 32)), torch.rand(32).double()
    x[..., 16:] = torch.nan
    options = {"mask": torch.arange(32) < 16, "weight": weight, "reduction": reduction}
    assert_agrees(backend.bind(L1SSIMLoss, window_size=3, **options)(), theirs, x, y)


@pytest.mark.parametrize(
    "dtype", [torch.float16, torch.bfloat16, torch.uint8, torch.uint16, torch.int16]
)
def test_narrow_dtypes(backend, dtype):
    peak = 1 if dtype.is_floating_point else torch.iinfo(dtype).max
    x, y = backend.put(*[(t.clamp(0, 1) * peak).to(dtype) for t in noisy_pair(1, 1, 12, 37)])
    expected = reference.ssim(x.cpu(), y.cpu(), data_range=peak).item()
    value = backend.bind(ssim, data_range=peak if dtype == torch.int16 else None)(x, y)
    assert value.dtype == torch.float32
    assert value.item() == pytest.approx(expected, abs=1e-6)
    mixed = backend.bind(ssim, data_range=peak)(x, y.to(backend.dtype))
    assert mixed.item() == pytest.approx(expected, abs=1e-6)


def test_every_half_precision_value_is_read_exactly():
    for dtype in (torch.float16, torch.bfloat16):
        values = torch.arange(-(2**15), 2**15).short().view(dtype)
        values = values[(values.abs() > 1e-30) | values.isnan()].reshape(-1, 1, 1, 1).abs()
        ones = torch.ones(len(values), 1, 1, 1, dtype=torch.float64)
        read = L1SSIMLoss(0, window_size=1, reduction="none")(-values, 0 * ones)
        finite = values.isfinite().flatten()
        assert torch.equal(read[finite], values.flatten()[finite].double())
        assert not read[~finite].isfinite().any()


def test_scaled_half_gradient_does_not_underflow(backend):
    x, y = backend.put(*noisy_pair(1, 1, 12, 12, dtype=torch.float16))
    options = {"backend": backend.name, "data_range": 3000}
    (gradient,) = torch.autograd.grad(SSIMLoss(**options)(x.requires_grad_(), y) * 2**16, x)
    expected = -(2**16) * ssim_value_and_grad(x.float(), y, **options)[1]
    assert gradient.dtype == torch.float16
    torch.testing.assert_close(gradient.float(), expected, rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize(
    "view",
    [
        lambda t: t.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2),
        lambda t: t.repeat_interleave(2, -1)[..., ::2],
        lambda t: t.mT.contiguous().mT,
        lambda t: t[:, :1, :1].expand_as(t),
    ],
)
def test_strides(backend, view):
    x, y, upstream = (
        view(t) for t in backend.put(*torch.rand(3, 1, 2, 6, 18, dtype=torch.float64))
    )
    before = x.clone(), y.clone()

    def run(x, y, upstream):
        x = x.detach().requires_grad_()
        values = backend.bind(ssim_map, padding="zeros", window_size=3)(x, y)
        return values, torch.autograd.grad(values, x, upstream)[0]

    expected = run(x.contiguous(), y.contiguous(), upstream.contiguous())
    torch.testing.assert_close(run(x, y, upstream), expected)
    torch.testing.assert_close((x, y), before, rtol=0, atol=0)


def test_nan_stays_in_its_image(backend):
    x, y = backend.put(*noisy_pair(3, 1, 12, 20))
    clean = value_and_grads(backend.bind(ssim, reduction="none"), x, y)
    x[1, 0, 0, 0] = torch.nan
    spoiled = value_and_grads(backend.bind(ssim, reduction="none"), x, y)
    assert spoiled[0][1].isnan()
    for got, expected in zip(spoiled, clean, strict=True):
        assert torch.equal(got[::2], expected[::2])


def test_images_without_windows_are_left_out(backend):
    x, y = backend.put(*noisy_pair(2, 1, 12, 12))
    mask = torch.tensor([True, False]).view(2, 1, 1, 1)
    first = reference.ssim(x.cpu(), y.cpu())[0].item()
    value, gradient, _ = value_and_grads(backend.bind(ssim, mask=mask), x, y)
    assert value.item() == pytest.approx(first, abs=1e-6)
    assert not gradient[1].any()
    assert backend.bind(ssim, mask=mask, reduction="none")(x, y)[1] == 1
    value, gradient, _ = value_and_grads(backend.bind(ssim, weight=torch.zeros(1)), x, y)
    assert value == 1
    assert not gradient.any()


def test_sparse_mask_on_data_far_from_zero(backend):
    x, y = (t.float() + 1000 for t in noisy_pair(1, 1, 40, 20))
    mask = (torch.arange(40) < 12)[:, None]
    value = backend.bind(ssim, mask=mask, data_range=1)(*backend.put(x, y))
    assert value.item() == pytest.approx(reference.ssim(x, y, mask=mask).item(), abs=1e-5)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("options", [{}, {"padding": "reflect", "mask": torch.tensor(True)}])
def test_empty_batch(backend, reduction, options):
    x = torch.empty(0, 3, 16, 16, device=backend.device, requires_grad=True)
    value = backend.bind(ssim, reduction=reduction, **options)(x, x)
    expected = F.mse_loss(x[:, 0, 0, 0], x[:, 0, 0, 0], reduction=reduction)
    torch.testing.assert_close(value, expected, equal_nan=True)
    assert torch.autograd.grad(value.sum(), x)[0].shape == x.shape


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("options", [{}, {"padding": "replicate"}, {"weight": torch.rand(12, 13)}])
def test_value_and_grad(backend, reduction, options):
    x, y = backend.put(*noisy_pair(2, 1, 12, 13))
    value = backend.bind(ssim, reduction=reduction, **options)(x.requires_grad_(), y)
    with torch.inference_mode():
        got = backend.bind(ssim_value_and_grad, reduction=reduction, **options)(x, y)
    assert not any(t.requires_grad for t in got)
    torch.testing.assert_close(got, (value, torch.autograd.grad(value.sum(), x)[0]))


@pytest.mark.parametrize(("height", "factor"), [(383, 1), (384, 2), (641, 3), (897, 4)])
def test_downsampling_follows_wang(height, factor):
    def shrink(image):
        padded = np.pad(image.numpy(), ((factor - 1) // 2, factor), "symmetric")
        blocks = np.lib.stride_tricks.sliding_window_view(padded, (factor, factor))
        return torch.tensor(blocks[:height:factor, :900:factor].mean((2, 3)))[None, None]

    x, y = noisy_pair(height, 900)
    value, gradient = ssim_value_and_grad(x, y, downsample=True)
    assert value.item() == pytest.approx(reference.ssim(shrink(x), shrink(y)).item(), abs=1e-12)
    step = 1e-6 * torch.randn_like(x)
    change = ssim(x + step, y, downsample=True) - ssim(x - step, y, downsample=True)
    assert (gradient * step).sum().item() == pytest.approx(change.item() / 2, rel=1e-4)


@settings(max_examples=40)
@given(st.integers(11, 40), st.integers(11, 40), st.floats(1e-12, 1e12), st.sampled_from(PADDINGS))
def test_symmetry_bounds_and_scale(height, width, scale, padding):
    x, y = torch.rand(2, height, width)
    score = partial(ssim, padding=padding)
    assert score(x, x) == 1
    assert -1 <= score(x, y) == score(y, x) < 1
    scaled = score(x * scale, y * scale, data_range=scale)
    assert scaled.item() == pytest.approx(score(x, y).item(), abs=1e-6)
