"""`ssim_components` and `exponents`."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mssim_torch as m
from mssim_torch import metrics
from mssim_torch.padding import PADDINGS
from tests import reference
from tests.reference import assert_agrees, noisy_pair, value_and_grads

EXPONENTS = [(0, 1, 1), (2, 1, 1), (0.5, 0.5, 0.5), (1, 0, 0), (0, 2, 2), (0.3, 2, 0.7), (0, 0, 1)]


def stacked(x, y, **options):
    return torch.stack(m.ssim_components(x, y, **options))


def exact_terms(x, y, **options):
    return torch.stack(reference.maps(x, y, apart=True, **options)[:3])


@pytest.mark.parametrize("shape", [(2, 2, 9, 12), (1, 1, 6, 7, 8)])
def test_components_against_the_formula(backend, shape):
    options = {"window_size": 5, "padding": "reflect", "data_range": 2}
    pair = backend.put(*noisy_pair(*shape))
    assert_agrees(backend.bind(stacked, **options), partial(exact_terms, **options), *pair)


@settings(max_examples=40)
@given(
    st.sampled_from([(12, 13), (2, 12, 13), (2, 2, 12, 13), (2, 2, 5, 12, 13)]),
    st.sampled_from(PADDINGS),
    st.sampled_from([3, 4]),
    st.sampled_from([None, "windows", "renormalize"]),
    st.sampled_from([(1, 1, 1), *EXPONENTS]),
    st.booleans(),
)
def test_the_product_is_the_map(shape, padding, size, mode, exponents, is_odd):
    options = {"padding": padding, "window_size": size, "exponents": exponents}
    if mode:
        options |= {"mask": torch.arange(13) != 2, "mask_mode": mode}
    if is_odd:
        options |= {"weight": torch.rand(12, 1), "sample_covariance": True, "spatial_dims": 2}
    pair = noisy_pair(*shape)
    parts = m.ssim_components(*pair, **options)
    assert parts._fields == ("luminance", "contrast", "structure")
    torch.testing.assert_close(math.prod(parts), m.ssim_map(*pair, **options))


def test_each_term_sees_its_own_fault():
    y = 0.3 + 0.2 * torch.rand(30, 30, dtype=torch.float64)
    faults = y + 0.3, 0.4 + 0.2 * (y - 0.4), 0.8 - y
    for k, x in enumerate(faults):
        means = stacked(x, y).mean((1, 2))
        assert (means < 0.95).tolist() == [own == k for own in range(3)]


@pytest.mark.parametrize("level", [1, 0.7, 3000])
def test_a_flat_patch_beside_noise_in_float32(level):
    """A flat window has σ = 0 exactly, whatever the rounding of its variance."""
    x = torch.full((1, 1, 30, 60), float(level))
    x[..., 40:] = torch.rand(30, 20)
    y = x + 0.2 * torch.randn_like(x)
    _, contrast, structure = (each[..., :30] for each in m.ssim_components(x, y, data_range=1))
    torch.testing.assert_close(structure, torch.ones_like(structure), rtol=0, atol=1e-4)
    _, exact, _ = exact_terms(torch.zeros_like(x), y.double() - level)[..., :30]
    torch.testing.assert_close(contrast.double(), exact, rtol=0, atol=1e-5)


@pytest.mark.parametrize("exponents", EXPONENTS)
@pytest.mark.parametrize("shape", [(2, 2, 9, 12), (1, 1, 6, 7, 8)])
def test_exponents_against_the_formula(backend, shape, exponents):
    x, y = noisy_pair(*shape)
    x[:1, :1] = 1.1 - x[:1, :1]  # its structure is negative
    options = {"window_size": 5, "exponents": exponents, "weight": torch.rand(shape[2:]).double()}
    ours = backend.bind(m.ssim, reduction="none", **options)
    assert_agrees(ours, partial(reference.ssim, **options), *backend.put(x, y))


def test_a_negative_term_keeps_its_sign():
    y = torch.rand(16, 16)
    for exponents in ((1, 2, 2), (1, 1, 2), (1, 1, 0.5)):
        assert m.ssim(1 - y, y, exponents=exponents) < -0.9
        assert m.ssim(-y, y, exponents=(2, 0, 0)) < -0.9


@pytest.mark.parametrize(
    "exponents", [(0.1, 0.1, 0.1), (0.5, 0.3, 0.3), (0.5, 0.2, 0.1), (1, 2, 3)]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_on_flat_regions_and_at_zero(exponents, dtype):
    noise, flat = torch.rand(12, 12, dtype=dtype), torch.full((12, 12), 0.5, dtype=dtype)
    function = partial(m.ssim, exponents=exponents, data_range=1)
    for pair in ((flat, flat), (flat, noise), (0 * flat, noise), (0 * flat, 0 * flat)):
        assert all(t.isfinite().all() for t in value_and_grads(function, *pair))
    # Here 2·μx·μy = -C1, exactly.
    function = partial(function, window_size=1, k=(0.5, 0.03))
    value, *gradients = value_and_grads(function, flat, -flat / 2)
    assert abs(value) < 0.1
    assert all(t.isfinite().all() for t in gradients)


@pytest.mark.parametrize("exponents", [(1, 1, 1), [0.0, 1.0, 1.0], (0.5, 2, 1.5)])
def test_any_exponents_take_one_pass(after_each_cpu_pass, exponents):
    passes = []
    after_each_cpu_pass(lambda *_: passes.append(1))
    exact = partial(reference.ssim, exponents=exponents)
    ours = partial(m.ssim, exponents=exponents, reduction="none")
    assert_agrees(ours, exact, *noisy_pair(1, 1, 12, 12))
    assert len(passes) == 1


@pytest.mark.parametrize("exponents", [(0, 1, 1), (2, 1, 1), (1, 0, 0), (0.5, 2, 1.5)])
def test_every_caller(exponents):
    x, y = noisy_pair(2, 2, 14, 15)
    options = {"window_size": 3, "exponents": exponents}
    exact = partial(reference.ssim, **options)
    assert_agrees(m.SSIMLoss(**options), lambda x, y: 1 - exact(x, y).mean(), x, y)
    assert_agrees(
        m.L1SSIMLoss(0.2, **options),
        lambda x, y: 0.2 * (1 - exact(x, y).mean()) + 0.8 * (x - y).abs().mean(),
        x,
        y,
    )
    assert_agrees(
        partial(m.ms_ssim, scale_weights=(0.4, 0.6), reduction="none", **options),
        partial(reference.ms_ssim, weights=(0.4, 0.6), **options),
        x,
        y,
    )
    pooled = exact(x, y, weight=m.pooling_weights(x, "cos"))
    torch.testing.assert_close(m.ssim_cos(x, y, reduction="none", **options), pooled)
    score = exact(x.requires_grad_(), y).mean()
    torch.testing.assert_close(metrics.SSIM(**options)(x, y), score.float())
    got = m.ssim_value_and_grad(x, y, **options)
    torch.testing.assert_close(got, (score, *torch.autograd.grad(score, x)))


@pytest.mark.parametrize("mode", ["windows", "renormalize"])
@pytest.mark.parametrize("exponents", [(2, 1, 1), (0.5, 2, 1.5)])
def test_with_nan_under_a_mask(mode, exponents):
    mask = torch.rand(14, 15) > 0.03
    x, y = (t.where(mask, torch.nan) for t in noisy_pair(2, 1, 14, 15))
    options = {"window_size": 3, "exponents": exponents, "mask": mask, "mask_mode": mode}
    ours = partial(m.ssim, reduction="none", **options)
    assert_agrees(ours, partial(reference.ssim, **options), x, y)


@pytest.mark.slow
def test_gradcheck_and_compilation(double_backend):
    pair = [t.requires_grad_() for t in noisy_pair(1, 2, 5, 6)]
    options = {"window_size": 3, "backend": double_backend}
    for function in (
        partial(stacked, **options),
        m.SSIMLoss(exponents=(2, 0.5, 0.5), **options),
        partial(m.ssim, exponents=(0.5, 2, 1.5), **options),
    ):
        assert torch.autograd.gradcheck(function, pair, fast_mode=True, check_forward_ad=True)
        assert torch.autograd.gradgradcheck(function, pair, fast_mode=True)
        torch.compiler.reset()
        assert_agrees(torch.compile(function, fullgraph=True, backend="aot_eager"), function, *pair)


@pytest.mark.parametrize(
    ("exponents", "message"),
    [
        (2, "three numbers"),
        ((1, 1), "three numbers"),
        ((1, -1, 1), "non-negative"),
        ((0,) * 3, "all"),
    ],
)
def test_bad_exponents(exponents, message):
    with pytest.raises(ValueError, match=f"exponents must .*{message}"):
        m.SSIMLoss(exponents=exponents)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1, 14, 40), (1, 1, 5, 8, 40)])
def test_float32_keeps_its_digits_beside_a_flat_patch(backend, shape):
    """Only float64 inside the pass can tell that σ is 0 there."""
    if backend.name == "metal":
        pytest.skip("Apple's GPUs have no float64")
    y = torch.rand(shape, dtype=torch.float64).float()
    x = y.index_fill(-1, torch.arange(20), 0.875)
    options = {"window_size": 5, "exponents": (0, 0, 1)}
    structure = backend.bind(m.ssim_map, **options)(*backend.put(x, y))[..., :16].cpu()
    torch.testing.assert_close(structure, torch.ones_like(structure), rtol=0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["windows", "renormalize"])
def test_components_with_every_operand(backend, mode):
    options = {"window_size": 3, "exponents": (2, 0.5, 1), "stride": (1, 2), "padding": "reflect"}
    options |= {"mask": torch.rand(9, 12) > 0.1, "mask_mode": mode}

    def exact(x, y):
        *terms, counts = reference.maps(x, y, apart=True, **options)
        return torch.stack(terms) * counts

    assert_agrees(backend.bind(stacked, **options), exact, *backend.put(*noisy_pair(2, 2, 9, 12)))


def test_components_are_ordinary_tensors():
    x, y = noisy_pair(2, 2, 12, 13)
    terms = m.ssim_components(x.requires_grad_(), y)
    assert all(term.is_contiguous() for term in terms)
    (gradient,) = torch.autograd.grad(terms.contrast.mul_(2).sum() + terms.structure.sum(), x)
    _, contrast, structure = exact_terms(x, y)
    torch.testing.assert_close(gradient, *torch.autograd.grad((2 * contrast + structure).sum(), x))
    mapped = torch.vmap(stacked, out_dims=1)(x, y)
    torch.testing.assert_close(mapped, exact_terms(x, y))
    assert stacked(x[:0], y[:0]).shape == (3, 0, 2, 2, 3)


def test_a_named_backend_takes_terms_that_its_kernel_cannot():
    pair = noisy_pair(1, 1, 12, 12)
    for backend in ("triton", "metal"):
        torch.testing.assert_close(stacked(*pair, backend=backend), exact_terms(*pair))


@pytest.mark.parametrize("padding", ["valid", "reflect"])
def test_scales_and_l1_in_the_images_own_dtype(backend, padding):
    """The pass works in float64, while all around it stays in the dtype of the images."""
    options = {"window_size": 3, "exponents": (0.5, 2, 1.5), "padding": padding}

    def exact(x, y):
        score = reference.ms_ssim(x, y, (0.4, 0.6), **options).mean()
        return ((x - y).abs().mean() + 1 - score) / 2

    loss = m.L1MSSSIMLoss(0.5, scale_weights=(0.4, 0.6), backend=backend.name, **options)
    assert_agrees(loss, exact, *backend.put(*noisy_pair(2, 2, 14, 37)))
