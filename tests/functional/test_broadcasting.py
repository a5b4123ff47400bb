"""One image against a batch, and leading axes that broadcast."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes

import mssim_torch as m
from mssim_torch import metrics
from tests import reference
from tests.reference import assert_agrees


def against_one(*shape, single, dtype=torch.float64):
    one = torch.rand(1, *shape[1:], dtype=torch.float64)
    many = 0.8 * one + 0.3 * torch.rand(shape)
    return [t.to(dtype) for t in ((many, one) if single else (one, many))]


def repeated(function):
    return lambda x, y: function(*torch.broadcast_tensors(x, y))


@pytest.mark.parametrize("single", [0, 1])
@pytest.mark.parametrize("shape", [(3, 2, 9, 12), (2, 1, 6, 7, 8)])
def test_scores_and_summed_gradients(backend, shape, single):
    pair = backend.put(*against_one(*shape, single=single))
    options = {"window_size": 3, "padding": "reflect"}
    mask = torch.rand(shape) > 0.02
    assert_agrees(
        backend.bind(m.ssim, reduction="none", mask=mask, **options),
        repeated(partial(reference.ssim, mask=mask, **options)),
        *pair,
    )
    assert_agrees(
        backend.bind(m.ms_ssim, reduction="none", scale_weights=(0.4, 0.6), **options),
        repeated(partial(reference.ms_ssim, weights=(0.4, 0.6), **options)),
        *pair,
    )


@pytest.mark.parametrize("single", [0, 1])
@pytest.mark.parametrize(
    "function",
    [
        m.ssim,
        m.ssim_map,
        m.ssim_rho,
        partial(m.ssim, data_range=[1, 2, 3]),
        lambda x, y: m.SSIMLoss()(x, y, mask=torch.ones(3, 1, 12, 13, dtype=torch.bool)),
        m.L1SSIMLoss(downsample=True),
        m.SSIMCosLoss(weights_from="target"),
    ],
)
def test_is_like_copies_of_the_image(function, single):
    pair = against_one(3, 2, 12, 13, single=single)
    for _ in range(2):  # the second call may take a shortcut
        assert_agrees(function, repeated(function), *pair)


def test_value_and_gradient_accumulator_and_video():
    x, y = against_one(3, 2, 12, 13, single=0)
    value, gradient = m.ssim_value_and_grad(x, y)
    exact = repeated(reference.ssim)(x.requires_grad_(), y).mean()
    torch.testing.assert_close((value, gradient), (exact, *torch.autograd.grad(exact, x)))
    metric = metrics.SSIM()
    metric.update(x, y)
    assert metric.images == 3
    assert metric.compute() == pytest.approx(exact.item())
    videos = against_one(3, 2, 4, 12, 13, single=0)
    assert m.ssim_map(*videos, spatial_dims=2).shape == (3, 2, 4, 2, 3)


def test_gradcheck_and_compilation(double_backend):
    pair = [t.requires_grad_() for t in against_one(3, 1, 5, 6, single=1)]
    function = partial(m.ssim, window_size=3, reduction="none", backend=double_backend)
    assert torch.autograd.gradcheck(function, pair)
    assert torch.autograd.gradgradcheck(function, pair, fast_mode=True)
    torch.compiler.reset()
    assert_agrees(torch.compile(function, fullgraph=True, backend="aot_eager"), function, *pair)


@pytest.mark.parametrize("dtype", [torch.float32, torch.int16])
def test_the_kernel_gets_no_copies(after_each_cpu_pass, dtype):
    seen = []
    after_each_cpu_pass(lambda operands, _: seen.append(operands[1]))
    m.ssim(*against_one(5, 2, 12, 13, single=1, dtype=dtype), data_range=1)
    assert [each.stride(0) for each in seen] == [0]


@pytest.mark.parametrize(
    ("first", "second", "dims"),
    [
        ((4, 3, 16, 16), (2, 3, 16, 16), None),
        ((3, 3, 16, 16), (3, 16, 16), None),
        ((3, 16, 16), (1, 16, 16), None),  # these are channels
        ((16, 16), (1, 16), None),
        ((4, 3, 16, 16), (1, 1, 16, 16), None),
        ((3, 16, 16, 16), (3, 1, 16, 16), 3),
        ((2, 4, 3, 16, 16), (2, 2, 3, 16, 16), 2),
        ((3, 16, 16), (16,), 2),
    ],
)
def test_any_other_mismatch_is_refused(first, second, dims):
    for function in (partial(m.ssim, spatial_dims=dims), m.SSIMLoss(spatial_dims=dims)):
        with pytest.raises(ValueError, match=r"same shape.*Only the"):
            function(torch.rand(first), torch.rand(second))


def as_channels(function, dims):
    """Of images that are repeated in full, and have all axes after the first as their channels."""

    def flat(image):
        image = image[(None,) * max(dims + 2 - image.dim(), 0)]
        return image.reshape(len(image), -1, *image.shape[-dims:])

    return repeated(lambda x, y: function(flat(x), flat(y)))


@pytest.mark.parametrize("leading", [((2, 3, 2), (2, 1, 2)), ((2, 1, 2, 2), (3, 1, 2))])
def test_ensembles_and_six_axes(backend, leading):
    x, y = (torch.rand(*each, 7, 8, dtype=torch.float64) for each in leading)
    ours = backend.bind(m.ssim, spatial_dims=2, window_size=3, reduction="none")
    assert_agrees(ours, as_channels(partial(reference.ssim, window_size=3), 2), *backend.put(x, y))


@settings(max_examples=40)
@given(mutually_broadcastable_shapes(num_shapes=3, max_dims=4, max_side=2), st.integers(1, 3))
def test_any_leading_axes_are_like_copies(shapes, dims):
    of_x, of_y, of_weight = shapes.input_shapes
    x, y = (torch.rand(*each, *[4] * dims, dtype=torch.float64) for each in (of_x, of_y))
    options = {"spatial_dims": dims, "window_size": 3, "backend": "eager"}
    full = torch.broadcast_shapes(x.shape, y.shape)
    exact = as_channels(partial(reference.ssim, window_size=3), dims)
    for _ in range(2):  # the second call may take a shortcut
        assert_agrees(partial(m.ssim, reduction="none", **options), exact, x, y)
    _, gradient = m.ssim_value_and_grad(x, y, **options)
    torch.testing.assert_close(gradient, torch.func.grad(lambda x: exact(x, y).mean())(x))

    weight = torch.rand(*of_weight, *[1] * dims, dtype=torch.float64)
    if torch.broadcast_shapes(weight.shape, full) == full:
        maps = as_channels(lambda *pair: math.prod(reference.maps(*pair, window_size=3)), dims)
        expected = maps(x, y).reshape(*full[:-dims], *[2] * dims) * weight
        torch.testing.assert_close(m.ssim_map(x, y, weight=weight, **options), expected)
