"""Even windows, lists of any kind, boolean images, video, and a range in the call."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import ListConfig

import mssim_torch as m
from mssim_torch import restore
from mssim_torch.padding import PADDINGS
from tests import reference
from tests.reference import assert_agrees, noisy_pair


@pytest.mark.slow  # each new window size compiles
@pytest.mark.parametrize("padding", ["valid", "reflect"])
def test_even_window(backend, padding):
    options = {"window_size": 4, "padding": padding, "mask": torch.rand(13, 70) > 0.02}
    ours = backend.bind(m.ssim, reduction="none", **options)
    assert_agrees(ours, partial(reference.ssim, **options), *backend.put(*noisy_pair(2, 1, 13, 70)))


@pytest.mark.slow
@settings(max_examples=16)
@given(
    st.sampled_from([(4,), (4, 4), (3, 4), (4, 3), (2, 4, 4)]),
    st.sampled_from(PADDINGS),
    st.sampled_from([None, 1.5]),
    st.booleans(),
)
def test_edges_of_even_windows(double_backend, sizes, padding, sigma, weighted):
    x, y = noisy_pair(2, 2, *(7, 11, 37)[-len(sizes) :])
    options = {"window_size": sizes, "padding": padding, "sigma": sigma}
    options |= {"weight": torch.rand(37), "mask": torch.rand(x.shape) > 0.003} if weighted else {}
    ours = {"backend": double_backend, "spatial_dims": len(sizes), **options}
    assert_agrees(
        partial(m.ssim, reduction="none", **ours), partial(reference.ssim, **options), x, y
    )
    assert_agrees(
        partial(m.ssim_map, **ours),
        lambda x, y: torch.stack(reference.maps(x, y, **options)).prod(0),
        x,
        y,
    )


@pytest.mark.slow
@pytest.mark.parametrize("padding", ["valid", "zeros"])
def test_even_windows_in_other_losses(padding):
    options, pair = {"window_size": 4, "padding": padding}, noisy_pair(2, 2, 21, 18)
    assert_agrees(
        m.MSSSIMLoss(scale_weights=(0.4, 0.6), **options),
        lambda x, y: 1 - reference.ms_ssim(x, y, (0.4, 0.6), **options).mean(),
        *pair,
    )
    assert_agrees(
        m.L1SSIMLoss(0.5, **options),
        lambda x, y: ((x - y).abs().mean() + 1 - reference.ssim(x, y, **options).mean()) / 2,
        *pair,
    )
    assert m.ssim(pair[0], pair[0], sigma=1e-3, **options) == 1


@pytest.mark.parametrize("kind", [ListConfig, np.array])
def test_any_sequence(kind):
    x, y = noisy_pair(2, 2, 24, 24)
    shared = {"window_size": [3, 5], "sigma": [1.0, 2.0], "k": [0.1, 0.2], "data_range": [1, 2]}
    for make, options in [
        (m.SSIMLoss, shared),
        (m.MSSSIMLoss, {**shared, "scale_weights": [0.5, 0.5]}),
        (m.WeberLoss, {"a": [0.5, 1.0], "channel_weights": [1, 2]}),
        (
            lambda **o: lambda x, _: restore.denoise_tv(x, **o),
            {"noise_std": [0.1, 0.2], "strength": [1, 2]},
        ),
    ]:
        call = make(**{name: kind(value) for name, value in options.items()})
        for _ in range(2):
            assert torch.equal(call(x, y), make(**options)(x, y))


LOSSES = [
    m.SSIMLoss,
    m.L1SSIMLoss,
    partial(m.MSSSIMLoss, scale_weights=(0.5, 0.5)),
    m.SSIMCosLoss,
    m.WeberLoss,
    m.WeberRatioLoss,
]
each_loss = pytest.mark.parametrize("make", LOSSES)


@each_loss
def test_a_range_in_the_call(make):
    x, y = (50 * t for t in noisy_pair(2, 1, 24, 24))
    loss = make(data_range=3)
    for peak in (200, torch.tensor([50.0, 900.0])):
        assert loss(x, y) == make(data_range=3)(x, y)
        assert loss(x, y, data_range=peak) == make(data_range=peak)(x, y) != loss(x, y)
    assert make()(x, y, data_range=50).isfinite()  # and no warning about units


@each_loss
def test_boolean_images(make):
    x, y = noisy_pair(2, 1, 24, 24, dtype=torch.float32)
    for pair in [(x, y > 0.5), (x > 0.5, y > 0.5)]:
        assert make()(*pair) == make()(*[t.float() for t in pair])


def test_video(backend):
    x, y = noisy_pair(2, 2, 3, 12, 13)
    mask = torch.arange(13) > torch.tensor([-1, 0, 1])[:, None, None]
    frames = partial(reference.ssim, window_size=(1, 11, 11))
    ours = partial(m.ssim, spatial_dims=2, reduction="none")
    assert_agrees(backend.bind(ours, mask=mask), partial(frames, mask=mask), *backend.put(x, y))


@pytest.mark.parametrize("make", [make for make in LOSSES if make is not m.SSIMCosLoss])
def test_a_video_scores_as_its_frames(make):
    x, y = (t.transpose(1, 2) for t in noisy_pair(2, 3, 2, 24, 25))
    loss = make(spatial_dims=2)
    for _ in range(2):  # the second call takes a shorter way
        assert_agrees(loss, lambda x, y: sum(map(make(), x.unbind(2), y.unbind(2))) / 3, x, y)


def test_the_map_and_gradient_of_a_video():
    x, y = noisy_pair(2, 2, 3, 12, 13)
    torch.testing.assert_close(
        m.ssim_map(x, y, spatial_dims=2), m.ssim_map(x, y, window_size=(1, 11, 11))
    )
    torch.testing.assert_close(
        m.ssim_value_and_grad(x, y, spatial_dims=2),
        m.ssim_value_and_grad(x, y, window_size=(1, 11, 11)),
    )
