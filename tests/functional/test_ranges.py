"""What a `data_range` of several numbers is taken to mean."""

from functools import partial

import pytest
import torch

import mssim_torch as m
from mssim_torch import metrics, restore
from tests import reference
from tests.reference import assert_agrees, noisy_pair

RANGES = torch.tensor([0.5, 2.0, 9.0], dtype=torch.float64)


@pytest.mark.parametrize(
    "ranges",
    [
        RANGES.view(3, 1, 1),
        RANGES.view(1, 3, 1, 1),
        RANGES.view(3, 1, 1, 1),
        torch.outer(RANGES, RANGES.flip(0)).view(3, 3, 1, 1),
    ],
    ids=lambda ranges: str(list(ranges.shape)),
)
def test_a_tensor_broadcasts_as_in_torch(backend, ranges):
    ours = backend.bind(m.ssim, data_range=ranges, reduction="none", window_size=3)
    theirs = partial(reference.ssim, data_range=ranges, window_size=3)
    assert_agrees(ours, theirs, *backend.put(*noisy_pair(3, 3, 6, 9)))


@pytest.mark.parametrize(
    ("shape", "range_shape", "options"),
    [
        ((3, 12, 12), (3, 1, 1), {}),
        ((3, 3, 14), (3, 1), {"spatial_dims": 1}),
        ((3, 3, 11, 11, 12), (3, 1, 1, 1), {}),
        ((3, 3, 2, 12, 12), (3, 1, 1, 1), {"spatial_dims": 2}),
        ((3, 2, 3, 12, 12), (3, 1, 1), {"spatial_dims": 2}),
    ],
)
def test_signals_volumes_and_videos(shape, range_shape, options):
    x, y = noisy_pair(*shape)
    ranges = RANGES.view(range_shape)
    expected = m.ssim(x / ranges, y / ranges, data_range=1, **options)
    torch.testing.assert_close(m.ssim(x, y, data_range=ranges, **options), expected)


SCORES = {
    "ms_ssim": partial(m.ms_ssim, scale_weights=(0.5, 0.5), window_size=3),
    "ssim_map": m.ssim_map,
    "ssim_rho": partial(m.ssim_rho, detach_weights=False),
    "SSIMCosLoss": lambda x, y, **options: m.SSIMCosLoss(**options)(x, y),
    "weber_distance": m.weber_distance,
}


@pytest.mark.parametrize("name", SCORES)
def test_every_score_takes_a_range_for_each_channel(backend, name):
    ranges, score = RANGES.view(3, 1, 1), SCORES[name]
    x, y = (image**4 for image in noisy_pair(3, 3, 12, 13))  # some lie below Weber's floor

    def theirs(x, y):
        return score(x / ranges, y / ranges, data_range=1, backend="eager")

    assert_agrees(
        backend.bind(score, data_range=ranges), theirs, *backend.put(x, y), tolerance=3e-5
    )


def test_downsampling_accumulators_and_restorers_take_it_too():
    ranges = RANGES.view(3, 1, 1)
    x, y = noisy_pair(3, 3, 16, 16)
    expected = reference.ssim(x, y, data_range=ranges).mean()
    value, _ = m.ssim_value_and_grad(x, y, data_range=ranges, downsample=True)
    torch.testing.assert_close(value, expected)
    torch.testing.assert_close(metrics.SSIM(data_range=ranges)(x, y), expected.float())
    solve = partial(restore.restore_tv, alpha=0.1, max_iterations=3)
    scaled = solve(x * ranges, data_range=ranges).image
    torch.testing.assert_close(scaled, solve(x, data_range=1).image * ranges)
    same = x[:1].expand_as(x)
    first, *others = restore.denoise_tv(same, noise_std=0.1, data_range=ranges)
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.filterwarnings("ignore:data_range of shape")
@pytest.mark.parametrize(
    ("channels", "ranges"),
    [(3, RANGES), (3, RANGES.tolist()), (3, RANGES.view(3, 1)), (1, RANGES.view(3, 1, 1))],
)
def test_what_cannot_mean_channels_is_one_per_image(channels, ranges):
    x, y = noisy_pair(3, channels, 12, 12)
    expected = reference.ssim(x, y, data_range=RANGES.view(3, 1, 1, 1))
    torch.testing.assert_close(m.ssim(x, y, data_range=ranges, reduction="none"), expected)


@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 3), (3, 12, 1)])
def test_other_shapes_are_refused(shape):
    with pytest.raises(ValueError, match="data_range must be"):
        m.ssim(*noisy_pair(3, 3, 12, 12), data_range=torch.ones(shape))


CALLS = [
    m.ssim,
    m.weber_distance,
    lambda x, y, **options: m.SSIMLoss(**options)(x, y),
    lambda x, _, **options: restore.denoise_tv(x, noise_std=0.1, iterations=1, **options),
]


@pytest.mark.parametrize("call", CALLS)
def test_a_pair_that_may_be_bounds(call):
    x, y = noisy_pair(3, 1, 12, 12)
    with pytest.warns(UserWarning, match="pass their difference, data_range=60"):
        warned = call(x[:2], y[:2], data_range=(240, 300))
    torch.testing.assert_close(warned, call(x[:2], y[:2], data_range=[240, 300]))
    for count, bounds in [(3, (240, 300)), (1, [240, 300]), (2, (0, 60)), (2, (-30, 30))]:
        with pytest.raises(ValueError, match="pass their difference, data_range=60"):
            call(x[:count], y[:count], data_range=bounds)
