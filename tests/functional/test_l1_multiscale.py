"""`L1MSSSIMLoss`."""

from functools import partial

import pytest
import torch

import mssim_torch as m
from tests import reference
from tests.reference import assert_agrees, noisy_pair

WEIGHTS = (0.3, 0.7)
SMALL = {"window_size": 3, "scale_weights": WEIGHTS}


def exact(x, y, weights=WEIGHTS, **options):
    """For each image."""
    score = reference.ms_ssim(x, y, weights, window_size=3, **options)
    return 0.4 * (x - y).abs().flatten(1).mean(1) + 0.6 * (1 - score)


@pytest.mark.parametrize(
    ("shape", "padding"),
    [((2, 2, 13, 38), "valid"), ((1, 2, 12, 9), "reflect"), ((1, 1, 6, 7, 8), "zeros")],
)
def test_against_the_formula(backend, shape, padding):
    x, y = noisy_pair(*shape)
    x[..., 0] = y[..., 0]  # here L1 has the gradient 0
    loss = m.L1MSSSIMLoss(0.6, padding=padding, reduction="none", backend=backend.name, **SMALL)
    for _ in range(2):  # the second call takes a shortcut
        assert_agrees(loss, partial(exact, padding=padding), *backend.put(x, y))


@pytest.mark.slow
@pytest.mark.parametrize("reduction", ["mean", "sum", "none", "weighted_mean"])
@pytest.mark.parametrize(
    "options",
    [
        {"per_channel": True},
        {"weight": torch.rand(2, 1, 14, 15).double(), "channel_weights": (1, 2), "stride": 2},
        {"mask": torch.arange(15) > 2, "per_channel": True},
        {"mask": torch.rand(14, 15) > 0.2, "mask_mode": "renormalize"},
        {"exponents": (1, 2, 0.5), "data_range": [1, 2]},
        {"taps": (1, 2, 4, 1), "padding": "replicate"},
    ],
)
def test_is_the_mix_of_its_two_losses(options, reduction):
    options = {**options, "reduction": reduction, "window_size": 3}
    l1, scales = m.L1SSIMLoss(0, **options), m.MSSSIMLoss(scale_weights=WEIGHTS, **options)
    loss = m.L1MSSSIMLoss(0.6, scale_weights=WEIGHTS, **options)
    assert_agrees(loss, lambda x, y: 0.4 * l1(x, y) + 0.6 * scales(x, y), *noisy_pair(2, 2, 14, 15))


def test_one_scale_other_layouts_and_dtypes(backend):
    x, y = noisy_pair(2, 3, 12, 20)
    loss = m.L1MSSSIMLoss(0.6, window_size=3, scale_weights=[1], backend=backend.name)
    assert_agrees(loss, lambda x, y: exact(x, y, [1]).mean(), *backend.put(x, y))
    loss = m.L1MSSSIMLoss(0.6, data_range=255, backend=backend.name, **SMALL)
    x, y = (255 * x).to(memory_format=torch.channels_last), (255 * y).byte()
    x, target = backend.put(x, y)
    assert_agrees(lambda x: loss(x, target), lambda x: exact(x, y, data_range=255).mean(), x)


def test_downsampling_leaves_l1_all_pixels():
    scales = m.MSSSIMLoss(downsample=True, **SMALL)
    assert_agrees(
        m.L1MSSSIMLoss(0.6, downsample=True, **SMALL),
        lambda x, y: 0.4 * (x - y).abs().mean() + 0.6 * scales(x, y),
        *noisy_pair(1, 1, 390, 390),
    )


@pytest.mark.slow
def test_derivatives_vmap_and_compilation(double_backend):
    x, y = (t.requires_grad_() for t in noisy_pair(2, 1, 7, 8))
    loss = m.L1MSSSIMLoss(0.6, data_range=1, backend=double_backend, **SMALL)
    assert torch.autograd.gradgradcheck(loss, (x, y), fast_mode=True)
    assert_agrees(torch.vmap(loss), exact, x, y)
    torch.compiler.reset()
    assert_agrees(torch.compile(loss, fullgraph=True, backend="aot_eager"), loss, x, y)


def test_a_bad_weight():
    with pytest.raises(ValueError, match="ssim_weight must be between 0 and 1"):
        m.L1MSSSIMLoss(1.5)
