"""The operations that the restorers are made of, on every backend, against plain definitions."""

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


geometries = st.tuples(
    st.sampled_from([(1, 8, 6), (1, 6, 5), (2, 5, 4), (3, 5, 5)]),
    st.integers(2, 4),
    st.sampled_from([2, 3, 9]),
    st.sampled_from([4, 23]),
)


def planes_for(geometry, count):
    (channels, side, stride), rows, columns, reach = geometry
    size = (side + stride * (n - 1) for n in (rows, columns))
    return torch.rand(count, channels, *size, dtype=torch.float64), side, stride, reach


@settings(max_examples=10)
@given(geometries, st.sampled_from([8, 24]))
def test_edges_of_matching(double_backend, geometry, count):
    (planes,), side, stride, reach = planes_for(geometry, 1)
    planes = planes.float()
    got = match(planes, side=side, stride=stride, reach=reach, count=count, backend=double_backend)
    patches = planes.unfold(1, side, 1).unfold(2, side, 1)
    down, across = torch.meshgrid(*map(torch.arange, patches.shape[1:3]), indexing="ij")
    for row, column in itertools.product(*map(range, got.shape[:2])):
        top, left = row * stride, column * stride
        distances = (patches - patches[:, top, left, None, None]).square().sum((0, 3, 4))
        distances[((down - top).abs() > reach) | ((across - left).abs() > reach)] = torch.inf
        members = got[row, column].unique()
        found = distances[members // planes.shape[2], members % planes.shape[2]]
        torch.testing.assert_close(found.sort().values, distances.flatten().sort().values[:count])


def test_a_flat_image_keeps_each_patch_in_its_own_group(double_backend):
    corners = match(
        torch.ones(1, 17, 17), side=5, stride=4, reach=6, count=8, backend=double_backend
    )
    own = 4 * (17 * torch.arange(4)[:, None] + torch.arange(4))
    assert (corners == own[..., None]).any(2).all()


def wiener_by_definition(noisy, pilot, corners, noise, side, share):
    taper = np.outer(*[np.kaiser(side, 2)] * 2)
    sums, cover = np.zeros_like(noisy), np.zeros_like(noisy)
    for group in corners.reshape(-1, corners.shape[2]):
        places = [
            np.s_[:, i : i + side, j : j + side]
            for i, j in zip(*divmod(group, noisy.shape[2]), strict=True)
        ]
        y, x = (np.stack([planes[at].ravel() for at in places]) for planes in (noisy, pilot))
        signal, mean = np.cov(x.T, bias=True), share * x.mean(0) + (1 - share) * y.mean(0)
        gain = signal @ np.linalg.inv(signal + noise)
        weights = taper / (1 + np.trace(gain))
        for at, patch in zip(places, y, strict=True):
            sums[at] += weights * (mean + gain @ (patch - mean)).reshape(-1, side, side)
            cover[at] += weights
    return sums / cover


@settings(max_examples=8)
@given(geometries, st.sampled_from([8, 24]))
def test_edges_of_the_group_filter(double_backend, geometry, count):
    (noisy, pilot), side, stride, reach = planes_for(geometry, 2)
    noise = torch.randn(len(noisy) * side**2, 200, dtype=torch.float64).cov() / 20
    corners = match(
        pilot.float(), side=side, stride=stride, reach=reach, count=count, backend="eager"
    )
    expected = wiener_by_definition(*(t.numpy() for t in (noisy, pilot, corners, noise)), side, 0.7)
    plan = groups.Plan(stride, reach, 0.7, double_backend)
    got = groups.filter_groups(noisy.float(), pilot.float(), corners, noise.float(), plan)
    torch.testing.assert_close(got, torch.tensor(expected).float(), rtol=0, atol=2e-4)
