"""The operations around the SSIM pass, on every backend, against plain definitions."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from mssim_torch.kernels import erosion, fold, pyramid, reduction
from mssim_torch.padding import PADDINGS
from mssim_torch.window import Window
from tests.reference import least_size, padded

AVERAGE = {1: F.avg_pool1d, 2: F.avg_pool2d, 3: F.avg_pool3d}
LARGEST = {1: F.max_pool1d, 2: F.max_pool2d, 3: F.max_pool3d}
spatial_shapes = st.builds(
    lambda outer, width: [*outer, width],
    st.sampled_from([[], [1], [2], [7], [19], [1, 4], [3, 3], [4, 5]]),
    st.sampled_from([1, 2, 15, 33, 64]),
)


def halved(images):
    odd = [(0, size % 2) for size in images.shape[2:]]
    return AVERAGE[images.dim() - 2](padded(images, odd, "replicate"), 2)


def box(sizes, padding):
    return Window(tuple((1 / size,) * size for size in sizes), padding)


@settings(max_examples=10)
@given(st.one_of(spatial_shapes, st.just([3, 2051])), st.booleans())
def test_edges_of_halving(backend, spatial, transposed):
    x, y = torch.rand(2, 2, 2, *spatial, dtype=torch.float64)
    x, y, mask = x.mT.contiguous().mT if transposed else x, (255 * y).byte(), y > 0.1
    got = pyramid.halve_pair(*backend.put(x, y), backend.dtype, backend.name)
    torch.testing.assert_close(list(got), backend.put(halved(x), halved(y.double())))
    whole = pyramid.halve(*backend.put(mask), torch.bool, backend.name)
    assert torch.equal(whole.cpu(), halved(mask.double()) == 1)


@settings(max_examples=10)
@given(st.data(), spatial_shapes)
def test_edges_of_the_fold_are_the_adjoint(backend, data, spatial):
    padding = tuple(
        data.draw(st.sampled_from(["reflect", "replicate", "circular"])) for _ in spatial
    )
    pads = [
        data.draw(st.sampled_from([n for n in range(4) if least_size(2 * n + 1, mode) <= size]))
        for size, mode in zip(spatial, padding, strict=True)
    ]
    image = torch.rand(2, 2, *spatial, dtype=torch.float64, requires_grad=True)
    wide, coarse = padded(image, [(n, n) for n in pads], padding), halved(image)
    gradient, coarser, upstream, slopes = map(
        torch.rand_like, (wide, coarse, image[:, 0].flatten(1)[:, 0], image.flatten(2)[..., 0])
    )
    own = (wide * gradient).flatten(2).sum(2) * slopes * upstream[:, None]
    (expected,) = torch.autograd.grad(own.sum() + (coarse * coarser).sum(), image)
    tensors = backend.put(gradient.clone(), upstream, slopes, coarser)
    like = fold.like(*backend.put(image.detach()))
    window = box([2 * n + 1 for n in pads], padding)
    got = fold.finished(*tensors, image=like, window=window, backend=backend.name)
    torch.testing.assert_close(got, *backend.put(expected))


@settings(max_examples=16)
@given(st.data(), spatial_shapes)
def test_erosion(backend, data, spatial):
    padding = tuple(data.draw(st.sampled_from(PADDINGS)) for _ in spatial)
    sizes = [data.draw(st.sampled_from([n for n in (1, 3, 4, 5) if n <= size])) for size in spatial]
    mask = torch.rand(2, 1, *spatial) > 0.02
    mask[0, ..., data.draw(st.sampled_from([0, -1]))] = False  # for the far side to see
    holes = padded((~mask).double(), [(n // 2, n // 2) for n in sizes], padding)
    whole = LARGEST[len(sizes)](holes, sizes, 1) == 0
    weight, window = torch.rand(1, 2, *whole.shape[2:]), box(sizes, padding)
    for given_weight, expected in ((None, whole), (backend.put(weight)[0], whole * weight)):
        got = erosion.window_weights(
            *backend.put(mask), given_weight, window=window, backend=backend.name
        )
        assert torch.equal(got.cpu(), expected)


@pytest.mark.parametrize("how", ["mean", "sum", "none"])
@pytest.mark.parametrize(("product", "rows"), [(True, 1), (True, 2), (False, 1), (False, 2)])
def test_reduction_and_its_slopes(backend, how, product, rows):
    weights, terms = (
        (0.3, 0.7),
        [torch.rand(rows, 18, 2, parts).double() / parts for parts in (70, 3)],
    )
    for term in terms:
        term[0, 1] *= 5  # a similarity below the smallest
        term[:, 2] *= rows == 1  # an image without weight
    sums = [term[0].sum(2).requires_grad_() for term in terms]
    masses = [term[1].sum(2) if rows == 2 else torch.ones(18, 2).double() for term in terms]
    counted = masses[0].sum(1) > 0
    if product:
        t = [1 - s / m.clamp_min(1e-300) for s, m in zip(sums, masses, strict=True)]
        powers = t[0].clamp_min(1e-3) ** 0.3 * t[1].clamp_min(1e-3) ** 0.7
        planes = 1 - powers - 0.3 * (t[0] - 1e-3).clamp_max(0) - 0.7 * (t[1] - 1e-3).clamp_max(0)
        losses = (planes * masses[0]).sum(1) / masses[0].sum(1).clamp_min(1e-300)
    else:
        losses = sum(
            w * s.sum(1) / m.sum(1).clamp_min(1e-300)
            for w, s, m in zip(weights, sums, masses, strict=True)
        )
    expected = {"mean": losses[counted].mean(), "sum": losses.sum(), "none": losses}[how]
    slopes = torch.stack(torch.autograd.grad(expected.sum(), sums))

    got = reduction.reducer(
        reduction=how,
        dtype=backend.dtype,
        backend=backend.name,
        weights=weights,
        product=product,
        want_slopes=True,
    )(*backend.put(*terms))
    close = {"rtol": 1e-4, "atol": 1e-6, "check_dtype": False, "check_device": False}
    torch.testing.assert_close(got.loss, expected, **close)
    torch.testing.assert_close(got.slopes[:, counted], slopes[:, counted], **close)
    assert got.counted == (17 if rows == 2 else None)
