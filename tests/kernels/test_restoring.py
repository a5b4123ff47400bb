"""The operations that the restorers are made of, on every backend, against plain definitions."""

import functools
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from sklearn.linear_model import orthogonal_mp

from mssim_torch import restore
from mssim_torch.kernels import groups
from mssim_torch.kernels.matching import match
from mssim_torch.kernels.smoothing import smooth
from tests.restore.test_tv import solved


@settings(max_examples=6)
@given(st.sampled_from([1, 3, 20]), st.sampled_from([1, 16, 37]), st.sampled_from([0.7, 3.0]))
def test_edges_of_smoothing(backend, height, width, sigma):
    images = torch.rand(2, 2, width, height, dtype=torch.float64).mT
    expected = ndimage.gaussian_filter(images, sigma, mode="nearest", truncate=3.5, axes=(2, 3))
    got = smooth(*backend.put(images), sigma, backend.name)
    torch.testing.assert_close(got, *backend.put(torch.tensor(expected)))


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 9, 20), (13, 3, 17)])
def test_smoothing_a_volume(backend, shape):
    volumes = torch.rand(2, 2, *shape, dtype=torch.float64)
    expected = ndimage.gaussian_filter(volumes, 1.5, mode="nearest", truncate=3.5, axes=(2, 3, 4))
    got = smooth(*backend.put(volumes), 1.5, backend.name)
    torch.testing.assert_close(got, *backend.put(torch.tensor(expected)))


@pytest.mark.parametrize("shape", [(1, 1), (9, 31)])
def test_tv_step(backend, shape):
    f, weights = torch.rand(2, 2, *shape).double(), torch.rand(2, 4, *shape).double()
    got = solved(*backend.put(f, weights), backend.name)
    torch.testing.assert_close(got, *backend.put(solved(f, weights, "eager")))


def test_pursuit(backend):
    dictionary, signals = F.normalize(torch.randn(45, 16).double()), torch.randn(5, 16).double()
    expected = orthogonal_mp(dictionary.T.numpy(), signals.T.numpy(), tol=2.0).T
    got = restore.omp(*backend.put(signals, dictionary), tolerance=2.0, backend=backend.name)
    torch.testing.assert_close(got, *backend.put(torch.tensor(expected)))


images = st.tuples(
    st.sampled_from([(1, 8, 6), (1, 6, 5), (2, 5, 4), (3, 5, 5)]),
    st.tuples(st.integers(2, 4), st.sampled_from([2, 3, 9])),
    st.sampled_from([4, 23]),
)
volumes = st.tuples(
    st.sampled_from([(1, 4, 3), (1, 3, 3)]),
    st.tuples(st.integers(2, 4), st.integers(2, 3), st.sampled_from([2, 7])),
    st.sampled_from([2, 5]),
)
both = pytest.mark.parametrize("geometries", [images, volumes], ids=["images", "volumes"])


def planes_for(geometry, count):
    (channels, side, stride), grid, reach = geometry
    size = (side + stride * (n - 1) for n in grid)
    return torch.rand(count, channels, *size, dtype=torch.float64), side, stride, reach


@both
@settings(max_examples=8)
@given(st.data(), st.sampled_from([8, 24]))
def test_edges_of_matching(double_backend, geometries, drawn, count):
    (planes,), side, stride, reach = planes_for(drawn.draw(geometries), 1)
    planes = planes.float()
    got = match(planes, side=side, stride=stride, reach=reach, count=count, backend=double_backend)
    size = planes.shape[1:]
    patches = np.lib.stride_tricks.sliding_window_view(planes, (len(planes), *[side] * len(size)))
    patches = patches.reshape(*[length - side + 1 for length in size], -1)
    places = np.stack(np.indices(patches.shape[:-1]), -1)
    for place in itertools.product(*map(range, got.shape[:-1])):
        corner = stride * np.array(place)
        distances = np.square(patches - patches[tuple(corner)]).sum(-1)
        distances[np.abs(places - corner).max(-1) > reach] = np.inf
        found = distances[np.unravel_index(got[place].unique().numpy(), size)]
        np.testing.assert_allclose(np.sort(found), np.sort(distances, None)[:count], rtol=1e-5)


def test_a_flat_image_keeps_each_patch_in_its_own_group(double_backend):
    corners = match(
        torch.ones(1, 17, 17), side=5, stride=4, reach=6, count=8, backend=double_backend
    )
    own = 4 * (17 * torch.arange(4)[:, None] + torch.arange(4))
    assert (corners == own[..., None]).any(2).all()


def wiener_by_definition(noisy, pilot, corners, noise, side, share):
    size = noisy.shape[1:]
    taper = functools.reduce(np.multiply.outer, [np.kaiser(side, 2)] * len(size))
    sums, cover = np.zeros_like(noisy), np.zeros_like(noisy)
    for group in corners.reshape(-1, corners.shape[-1]):
        places = [
            (slice(None), *[slice(start, start + side) for start in corner])
            for corner in zip(*np.unravel_index(group, size), strict=True)
        ]
        y, x = (np.stack([planes[at].ravel() for at in places]) for planes in (noisy, pilot))
        signal, mean = np.cov(x.T, bias=True), share * x.mean(0) + (1 - share) * y.mean(0)
        gain = signal @ np.linalg.inv(signal + noise)
        weights = taper / (1 + np.trace(gain))
        for at, patch in zip(places, y, strict=True):
            sums[at] += weights * (mean + gain @ (patch - mean)).reshape(-1, *taper.shape)
            cover[at] += weights
    return sums / cover


@both
@settings(max_examples=6)
@given(st.data(), st.sampled_from([8, 24]))
def test_edges_of_the_group_filter(double_backend, geometries, drawn, count):
    (noisy, pilot), side, stride, reach = planes_for(drawn.draw(geometries), 2)
    noise = torch.randn(len(noisy) * side ** (noisy.dim() - 1), 200, dtype=torch.float64).cov() / 20
    corners = match(
        pilot.float(), side=side, stride=stride, reach=reach, count=count, backend="eager"
    )
    expected = wiener_by_definition(*(t.numpy() for t in (noisy, pilot, corners, noise)), side, 0.7)
    how = {"stride": stride, "reach": reach, "pilot_share": 0.7, "backend": double_backend}
    got = groups.filter_groups(noisy.float(), pilot.float(), corners, noise.float(), **how)
    torch.testing.assert_close(got, torch.tensor(expected).float(), rtol=0, atol=2e-4)
