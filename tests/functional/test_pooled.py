from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mssim_torch import SSIMCosLoss, SSIMRhoLoss, metrics, pooling_weights, ssim, ssim_cos, ssim_rho
from tests import reference
from tests.reference import assert_agrees, noisy_pair, value_and_grads

SCORES = {"rho": ssim_rho, "cos": ssim_cos}
SMALL = {"block_size": 2, "patch_size": 6, "sample_step": 2}
kinds = pytest.mark.parametrize("kind", SCORES)


def literal_weights(image, kind, block_size=4, patch_size=32, sample_step=4):
    """The paper's words, one patch at a time."""
    corners = range(0, patch_size, sample_step)
    extent = corners[-1] + block_size
    padded, weights = (
        np.pad(image.numpy(), (extent // 2, extent), "symmetric"),
        np.empty(image.shape),
    )
    for i, j in np.ndindex(image.shape):
        blocks = np.array(
            [padded[i + a :, j + b :][:block_size, :block_size] for a in corners for b in corners]
        )
        lum = blocks.mean((1, 2))
        con = blocks.std((1, 2)) / lum
        cosine = lum @ con / np.linalg.norm(lum) / np.linalg.norm(con)
        weights[i, j] = 1 - (np.corrcoef(lum, con)[0, 1] if kind == "rho" else cosine)
    return torch.tensor(weights)


@kinds
@pytest.mark.parametrize("sizes", [{}, {"block_size": 3, "patch_size": 10, "sample_step": 2}])
def test_weights_against_a_loop_over_patches(backend, kind, sizes):
    image = reference.photograph("camera")[0, 0, 150:187, 200:226].double()
    weights = backend.bind(pooling_weights, **sizes)(*backend.put(image), kind).cpu().double()
    torch.testing.assert_close(weights, literal_weights(image, kind, **sizes), rtol=0, atol=1e-4)


@kinds
def test_float32_is_enough_for_smooth_images(backend, kind):
    ramp = torch.arange(176, 256).expand(3, 80)
    faint = 0.8 + 1e-5 * torch.randn(6, 80)
    for image in (ramp.byte(), ramp.T.byte(), ramp / 255, (ramp // 7 + 200).byte(), faint):
        peak = 1 if image.is_floating_point() else 255
        exact = pooling_weights(image.double(), kind, data_range=peak, backend="numba")
        weights = backend.bind(pooling_weights, data_range=peak)(*backend.put(image), kind).cpu()
        assert ((weights - exact).abs() <= 1e-3 * (exact if kind == "cos" else 1) + 1e-9).all()


@settings(max_examples=12)
@given(st.sampled_from([1, 5, 40, 384, 385]), st.sampled_from([1, 7, 31, 512, 513]))
def test_edges_of_the_fused_weights_tiles(height, width):
    images = torch.randn(2, 1, width, height).mT
    weights = partial(pooling_weights, kind="rho", data_range=[1, 3])
    torch.testing.assert_close(
        weights(images), weights(images.double(), backend="eager").float(), rtol=0, atol=1e-4
    )


@settings(max_examples=16)
@given(
    st.sampled_from([1, 5, 96, 97]),
    st.sampled_from([11, 31, 128, 129]),
    st.sampled_from(list(SCORES)),
    st.booleans(),
)
def test_edges_of_the_weights_gradient(height, width, kind, small):
    images = reference.photograph("camera")[..., 150 : 150 + height, 100 : 100 + width].double()
    images = torch.cat([images, 1e-2 * (images - 0.3)]) + 1e-4 * torch.randn_like(images)
    weights = partial(pooling_weights, kind=kind, data_range=[1, 3], **SMALL if small else {})
    assert_agrees(weights, partial(weights, backend="eager"), images, tolerance=1e-5)


@kinds
@pytest.mark.parametrize("source", ["input", "target"])
def test_score_with_detached_weights(backend, kind, source):
    x, y = noisy_pair(1, 1, 9, 14)
    weight = literal_weights((x if source == "input" else y)[0, 0], kind, **SMALL)
    ours = backend.bind(SCORES[kind], weights_from=source, window_size=3, reduction="none", **SMALL)
    theirs = partial(reference.ssim, weight=weight, window_size=3)
    assert_agrees(ours, theirs, *backend.put(x, y), tolerance=1e-4)


@pytest.mark.parametrize("loss", [SSIMRhoLoss, SSIMCosLoss])
def test_full_gradient(double_backend, loss):
    function = loss(detach_weights=False, window_size=3, backend=double_backend, **SMALL)
    pair = [t.requires_grad_() for t in noisy_pair(1, 1, 7, 8)]
    assert torch.autograd.gradcheck(function, pair)
    assert torch.autograd.gradcheck(
        partial(function, mask=torch.arange(8) > 1), pair, fast_mode=True
    )
    assert torch.autograd.gradgradcheck(function, pair, fast_mode=True)


@kinds
@pytest.mark.parametrize("detach", [True, False])
def test_degenerate_images_are_finite(kind, detach):
    y, board = torch.rand(16, 16), (torch.arange(16)[:, None] + torch.arange(16)) % 2 / 2 + 0.25
    for x in (
        torch.zeros_like(y),
        torch.ones_like(y),
        -y,
        y - 0.5,
        y * (torch.arange(16) > 7),
        board,
    ):
        assert all(
            t.isfinite().all()
            for t in value_and_grads(partial(SCORES[kind], detach_weights=detach), x, y)
        )
    flat = torch.full_like(y, 0.3)
    torch.testing.assert_close(pooling_weights(flat, kind), torch.ones_like(y))


def test_weights_that_all_vanish_give_the_plain_mean():
    board = ((torch.arange(64)[:, None] + torch.arange(64)) % 2 / 2 + 0.25).double()
    y, mask = torch.rand_like(board), torch.ones(64, 64, dtype=torch.bool)
    inner = torch.nn.functional.pad(torch.ones(20, 20), (22,) * 4)
    assert pooling_weights(board, "cos")[inner > 0].max() == pytest.approx(1e-6)
    torch.testing.assert_close(
        ssim_cos(board, y, weight=inner, mask=mask), ssim(board, y, weight=inner)
    )


@kinds
@pytest.mark.parametrize("amplitude", [1e-7, 1e-5, 1e-3])
def test_float32_on_nearly_flat_images(kind, amplitude):
    x, y = (0.8 + amplitude * torch.randn(40, 40)), torch.rand(40, 40)
    assert_agrees(SCORES[kind], SCORES[kind], x, y)


def test_masks_metrics_and_compilation():
    x, y = noisy_pair(2, 1, 20, 30, dtype=torch.float32)
    mask, metric = torch.arange(30) < 20, metrics.SSIMCos(patch_size=16)
    expected = ssim_cos(x, y, mask=mask, patch_size=16)
    torch.testing.assert_close(metric(x.where(mask, torch.nan), y, mask=mask), expected)
    compiled = torch.compile(SSIMRhoLoss(), fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(
        value_and_grads(compiled, x, y), value_and_grads(SSIMRhoLoss(), x, y)
    )


def test_bad_options():
    for name, value in {
        "weights_from": "both",
        "block_size": 1,
        "patch_size": 4,
        "detach_weights": 1,
    }.items():
        with pytest.raises((TypeError, ValueError), match=name):
            SSIMRhoLoss(**{name: value})
    with pytest.raises(ValueError, match="2 spatial axes"):
        ssim_rho(*noisy_pair(1, 1, 11, 11, 11))
