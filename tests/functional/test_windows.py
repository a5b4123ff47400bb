"""`stride`, `taps` and `channel_weights`."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch import metrics
from mssim_torch.check.scenes import SCENES
from mssim_torch.padding import PADDINGS
from tests import reference
from tests.reference import assert_agrees, noisy_pair, value_and_grads

LOPSIDED = (1, 4, 2, 0.5)
HOLLOW = (2, 0, 1, 0, 2)


def exact_map(x, y, **options):
    return math.prod(reference.maps(x, y, **options))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 2, 21, 70), {"stride": 2}),
        ((1, 2, 20, 23), {"stride": (3, 5), "padding": "reflect", "window_size": 4}),
        ((1, 1, 9, 12), {"stride": (30, 1), "weight": torch.rand(9, 12).double()}),
        ((1, 1, 8, 11, 9), {"stride": (2, 3, 2), "padding": "zeros"}),
        ((2, 2, 9, 12), {"taps": (HOLLOW, (1, 3, 3, 1)), "padding": "replicate"}),
        ((2, 2, 9, 12), {"taps": (LOPSIDED, None), "stride": (1, 2), "padding": "circular"}),
    ],
)
def test_scores_and_maps(backend, shape, options):
    options = {"window_size": 3, **options}
    pair = backend.put(*noisy_pair(*shape))
    ours = backend.bind(m.ssim, reduction="none", **options)
    assert_agrees(ours, partial(reference.ssim, **options), *pair)
    assert_agrees(backend.bind(m.ssim_map, **options), partial(exact_map, **options), *pair)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from([(2, 2, 37), (2, 2, 19, 22), (1, 2, 9, 11, 12)]),
    st.sampled_from([(1, 2, 1), (1, 3, 3, 1), LOPSIDED]),
    st.lists(st.integers(1, 9), min_size=3, max_size=3),
    st.sampled_from(PADDINGS),
    st.sampled_from([None, "windows", "renormalize"]),
    st.booleans(),
)
def test_with_the_other_options(shape, taps, strides, padding, mode, is_weighted):
    dims = len(shape) - 2
    options = {"taps": [taps] * dims, "stride": tuple(strides[:dims]), "padding": padding}
    if mode:
        options |= {"mask": torch.arange(shape[-1]) != 9, "mask_mode": mode}
    weight = torch.rand(shape[2:], dtype=torch.float64) if is_weighted else None
    by_channel = torch.tensor([1.0, 3.0]).view(2, *[1] * dims)
    ours = partial(m.ssim, weight=weight, channel_weights=(1, 3), spatial_dims=dims, **options)
    exact = partial(reference.ssim, weight=by_channel * (weight if is_weighted else 1), **options)
    assert_agrees(ours, lambda x, y: exact(x, y).mean(), *noisy_pair(*shape))


@pytest.mark.parametrize("stride", [(2, 3), (7, 1), (13, 11)])
def test_strides_across_tiles_and_threads(stride):
    ours = partial(m.ssim, stride=stride, reduction="none")
    exact = partial(reference.ssim, stride=stride)
    assert_agrees(ours, exact, *noisy_pair(1, 1, 420, 530, dtype=torch.float32))


@pytest.mark.parametrize("stride", [2, 8])
@pytest.mark.parametrize("scene", SCENES)
def test_a_stride_keeps_float32_within_its_promise(scene, stride):
    x, y, unit = SCENES[scene]((1, 1, 96, 100))
    score = partial(m.ssim, data_range=unit, stride=stride)
    value, gradient, _ = value_and_grads(score, x, y)
    exact, exact_gradient, _ = value_and_grads(score, x.double(), y.double())
    assert abs(value - exact) <= 1e-5
    assert (gradient - exact_gradient).norm() <= 1e-4 * exact_gradient.norm()


def test_every_caller():
    x, y = noisy_pair(2, 2, 14, 15)
    window = {"taps": [LOPSIDED, (1, 2, 1)], "stride": 2}
    options = {**window, "channel_weights": [1, 3]}
    share = torch.tensor([0.25, 0.75]).double().view(2, 1, 1)
    exact = partial(reference.ssim, weight=share, **window)
    assert_agrees(
        m.L1SSIMLoss(0.2, **options),
        lambda x, y: 0.2 * (1 - exact(x, y).mean()) + 0.8 * (2 * share * (x - y).abs()).mean(),
        x,
        y,
    )
    scales = partial(reference.ms_ssim, weights=(0.4, 0.6), **window)
    assert_agrees(
        partial(m.ms_ssim, scale_weights=(0.4, 0.6), reduction="none", **options),
        lambda x, y: 0.25 * scales(x[:, :1], y[:, :1]) + 0.75 * scales(x[:, 1:], y[:, 1:]),
        x,
        y,
    )
    pooled = exact(x, y, weight=share * m.pooling_weights(x, "cos"))
    torch.testing.assert_close(m.ssim_cos(x, y, reduction="none", **options), pooled)
    terms = m.ssim_components(x, y, **options)
    torch.testing.assert_close(math.prod(terms), exact_map(x, y, weight=4 * share, **window))
    powered = m.ssim(x, y, exponents=(0, 0, 2), reduction="none", **options)
    torch.testing.assert_close(powered, exact(x, y, exponents=(0, 0, 2)))
    score = exact(x.requires_grad_(), y).mean()
    torch.testing.assert_close(metrics.SSIM(**options)(x, y), score.float())
    got = m.ssim_value_and_grad(x, y, **options)
    torch.testing.assert_close(got, (score, *torch.autograd.grad(score, x)))


@pytest.mark.slow
@pytest.mark.parametrize("taps", [(1, 2, 1), LOPSIDED])
def test_derivatives_vmap_and_compilation(double_backend, taps):
    tensors = [t.requires_grad_() for t in (*noisy_pair(2, 2, 7, 8), torch.rand(7, 8).double())]
    options = {"taps": taps, "stride": (2, 3), "backend": double_backend}
    for function in (
        lambda x, y, w: m.ssim(x, y, weight=w + 1, channel_weights=(1, 3), **options),
        lambda x, y, w: m.ssim_map(x, w * y, **options),
    ):
        assert torch.autograd.gradcheck(function, tensors, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(function, tensors, fast_mode=True)
        torch.compiler.reset()
        compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
        assert_agrees(compiled, function, *tensors)
        x, y, w = tensors
        slope = torch.func.grad(lambda x, y, f=function, w=w: f(x, y, w).sum())
        torch.testing.assert_close(torch.vmap(slope)(x, y), torch.stack([*map(slope, x, y)]))


def test_taps_in_any_form():
    x, y = noisy_pair(1, 1, 9, 10)
    exact = reference.ssim(x, y, taps=[LOPSIDED] * 2)[0]
    tensor = torch.tensor(LOPSIDED)
    for taps in (list(LOPSIDED), tensor, np.array(LOPSIDED), tensor.expand(2, 4), [tensor, tensor]):
        torch.testing.assert_close(m.ssim(x, y, taps=taps), exact)
    torch.compiler.reset()
    loss = m.SSIMLoss(taps=tensor, channel_weights=torch.ones(1))
    torch.testing.assert_close(
        torch.compile(loss, fullgraph=True, backend="eager")(x, y), 1 - exact
    )


def test_taps_that_only_rounding_made_lopsided_run_on_the_kernel(after_each_cpu_pass):
    passes = []
    after_each_cpu_pass(lambda *_: passes.append(1))
    m.ssim(*noisy_pair(9, 10), taps=(1, 2, 1 + 1e-7))
    assert passes


@pytest.mark.parametrize("axis", [1, 2])
def test_a_video_has_its_channels_where_the_weights_fit(axis):
    x, y = (t.movedim(1, axis) for t in noisy_pair(2, 3, 4, 12, 12))
    options = {"spatial_dims": 2, "reduction": "none"}
    green = reference.ssim(x.select(axis, 1), y.select(axis, 1))
    torch.testing.assert_close(m.ssim(x, y, channel_weights=(0, 1, 0), **options), green)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stride": 0}, "stride must be at least 1"),
        ({"stride": 1.5}, "stride must be an integer"),
        ({"stride": (1, 2, 3)}, "stride must be one value or one per"),
        ({"taps": 3}, "taps must be a sequence"),
        ({"taps": ()}, "taps must hold a number above zero"),
        ({"taps": (1, -1, 1)}, "taps must be non-negative"),
        ({"taps": [(1, 1)] * 3}, "taps must be one value or one per"),
        ({"taps": [1] * 13}, "fewer taps"),
        ({"taps": torch.ones(3, requires_grad=True)}, "taps get no gradient"),
        ({"taps": (1, 0, 1), "mask_mode": "renormalize"}, "taps need a centre"),
        ({"channel_weights": (1, 2)}, r"one per channel \(3"),
        ({"channel_weights": (0, 0, 0)}, "channel_weights must hold a number above zero"),
        ({"channel_weights": (1, -1, 1)}, "channel_weights must be non-negative"),
        ({"channel_weights": torch.ones(3, requires_grad=True)}, "pass them as weight"),
        ({"channel_weights": (1, 2, 1)}, r"fit the axes \[1, 2\]"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        m.ssim(*noisy_pair(1, 3, 3, 12, 12), spatial_dims=2, **options)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from([(9, 1, 5, 5), (8, 2, 13, 32), (1, 1, 30, 500), (1, 2, 6, 9, 140)]),
    st.lists(st.integers(1, 6), min_size=3, max_size=3),
    st.sampled_from(["valid", "reflect"]),
    st.sampled_from([(1, 1, 1), (0.5, 2, 1.5)]),
    st.booleans(),
)
def test_edges_of_strides_and_terms(shape, strides, padding, exponents, is_apart):
    """The tests of the CPU kernel run this again with every access checked."""
    options = {"stride": tuple(strides[: len(shape) - 2]), "padding": padding, "window_size": 5}
    options["exponents"] = exponents

    def ours(x, y):
        return (
            torch.stack(m.ssim_components(x, y, **options)) if is_apart else m.ssim(x, y, **options)
        )

    def exact(x, y):
        terms = torch.stack(reference.maps(x, y, apart=True, **options)[:3])
        return terms if is_apart else terms.prod(0).mean()

    x, y = noisy_pair(*shape)
    assert_agrees(ours, exact, x, y)
    assert_agrees(partial(ours, y=y), partial(exact, y=y), x)
