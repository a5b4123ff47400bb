"""No option silently means something else than it seems to, and no natural call is refused."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F

import mssim_torch as m
from mssim_torch import metrics, restore
from mssim_torch.compat import kornia, monai, pytorch_msssim, torchmetrics
from tests import reference
from tests.reference import assert_agrees, noisy_pair

PER_IMAGE = torch.tensor([0.2, 0.0, 3.0], dtype=torch.float64).view(3, 1, 1, 1)
TWO = (0.4, 0.6)


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("varies", [False, True])
def test_weighted_mean(backend, per_channel, varies):
    x, y = noisy_pair(3, 2, 14, 16)
    weight = PER_IMAGE * torch.rand(3, 2, 14, 16) if varies else PER_IMAGE
    mask = torch.arange(16) >= torch.tensor([0, 1, 5]).view(3, 1, 1, 1)
    options = {"weight": weight, "mask": mask, "window_size": 5}
    axes = (0, 2, 3) if per_channel else (0, 1, 2, 3)

    def formula(x, y):
        luminance, cs, weights = reference.maps(x, y, **options)
        return (luminance * cs * weights).sum(axes) / weights.sum(axes)

    def mixed(x, y):
        weights = (weight * mask).expand_as(x)
        errors = ((x - y).abs() * weights).sum(axes) / weights.sum(axes)
        return 0.7 * errors + 0.3 * (1 - formula(x, y))

    ours = {**options, "reduction": "weighted_mean", "per_channel": per_channel}
    assert_agrees(backend.bind(m.ssim, **ours), formula, *backend.put(x, y))
    assert_agrees(backend.bind(m.L1SSIMLoss, **ours)(0.3), mixed, *backend.put(x, y))


def test_weighted_mean_in_the_rest_of_the_family():
    x, y = noisy_pair(3, 2, 24, 24)
    shares = PER_IMAGE.flatten() / PER_IMAGE.sum()
    options = {"weight": PER_IMAGE, "reduction": "weighted_mean"}

    def formula(x, y):
        return reference.ms_ssim(x, y, TWO) @ shares

    assert_agrees(partial(m.ms_ssim, scale_weights=TWO, **options), formula, x, y)
    value, gradient = m.ssim_value_and_grad(x, y, **options)
    expected = torch.func.grad_and_value(lambda x: reference.ssim(x, y) @ shares)(x)
    torch.testing.assert_close((gradient, value), expected)
    torch.testing.assert_close(torch.func.grad(partial(m.ssim, **options))(x, y), gradient)
    assert torch.autograd.gradgradcheck(
        partial(m.ssim, window_size=3, **options),
        (x[..., :4, :4].requires_grad_(), y[..., :4, :4]),
        fast_mode=True,
    )
    assert m.ssim(x, y, reduction="weighted_mean") == m.ssim(x, y)
    only_last = torch.tensor([0, 0, 2.0]).view(3, 1, 1, 1)
    pooled = m.SSIMCosLoss(reduction="weighted_mean")(x, y, weight=only_last)
    torch.testing.assert_close(pooled, m.SSIMCosLoss()(x[2:], y[2:]))
    assert m.ssim(x[:0], y[:0], weight=x[:0], reduction="weighted_mean").isnan()


@pytest.mark.parametrize(
    "score", [m.ssim, m.SSIMLoss(), m.ssim_rho, m.MSSSIMLoss(scale_weights=TWO), metrics.SSIM()]
)
def test_a_weight_for_each_image_warns(score):
    x, y = noisy_pair(3, 1, 24, 24)
    for weight in (PER_IMAGE, PER_IMAGE.expand_as(x), PER_IMAGE * torch.ones_like(x)):
        with pytest.warns(UserWarning, match='reduction="weighted_mean"'):
            score(x, y, weight=weight)
    for harmless in (torch.ones_like(PER_IMAGE), PER_IMAGE * x):
        score(x, y, weight=harmless)
    m.ssim_map(x, y, weight=PER_IMAGE)


def test_a_video_is_not_silently_blurred_across_its_colours():
    x, y = noisy_pair(2, 4, 3, 16, 16)
    for padding in ("zeros", "replicate", "zeros"):  # the last could take a shortcut
        with pytest.warns(UserWarning, match="spatial_dims=2"):
            m.ssim(x, y, padding=padding, data_range=1)
    for padding in ("valid", "reflect"):
        with pytest.raises(ValueError, match="spatial_dims=2"):
            m.ssim(x, y, padding=padding)
    with pytest.raises(ValueError, match="spatial_dims=2"):
        m.ssim(x.transpose(1, 2).repeat(1, 1, 2, 1, 1), y.transpose(1, 2).repeat(1, 1, 2, 1, 1))
    frames = reference.ssim(x.flatten(0, 1), y.flatten(0, 1), padding="zeros").mean()
    torch.testing.assert_close(m.ssim(x, y, padding="zeros", spatial_dims=2), frames)
    m.ssim(x, y, padding="zeros", spatial_dims=3)
    m.ssim(x, y, window_size=(3, 11, 11))


@pytest.mark.parametrize("name", ["mask", "weight"])
@pytest.mark.parametrize("make", [m.SSIMLoss, metrics.SSIM])
def test_a_calls_argument_replaces_the_constructors_with_one_warning(make, name):
    x, y = noisy_pair(1, 1, 16, 40)
    own, given = torch.arange(40) < 30, torch.arange(40) > 8
    score = make(**{name: own})
    with pytest.warns(UserWarning, match=f"call's {name} replaces"):
        score(x, y, **{name: given})
    assert score(x, y, **{name: given}) == make(**{name: given})(x, y)


@pytest.mark.parametrize("size", [2, 8, (4, 5)])
def test_an_even_window_sees_masked_pixels_through_the_mirror(backend, size):
    x, y = noisy_pair(1, 1, 14, 20)
    down, across = size if isinstance(size, tuple) else (size, size)
    mask = torch.ones(14, 20, dtype=torch.bool)
    mask[2, -1 - across // 2] = mask[-1 - down // 2, 1] = False
    options = {"window_size": size, "padding": "reflect", "mask": mask}
    expected = torch.stack(reference.maps(x, y, **options)).prod(0)
    got = backend.bind(m.ssim_map, **options)(*backend.put(x, y))
    torch.testing.assert_close(got.cpu().double(), expected, rtol=0, atol=1e-4)


def test_small_exponents_give_no_spikes():
    y = reference.photograph("camera")[..., 100:228, 200:328]
    loss = m.SSIMLoss(exponents=(1, 0.1333, 0.1333))
    norms = torch.stack(
        [torch.func.grad(loss)(y + 0.2 * torch.randn_like(y), y).norm() for _ in range(40)]
    )
    assert norms.max() < 2 * norms.median()


@pytest.mark.parametrize("make", [m.WeberLoss, m.WeberRatioLoss, metrics.WeberDistance])
def test_the_range_warning_of_weber_names_floor(make):
    y = 10 ** torch.linspace(-2, 3, 64).view(8, 8)
    with pytest.warns(UserWarning, match="for HDR pass floor"):
        make()(1.1 * y, y)
    # With that advice, dark and bright pixels count alike.
    grey = torch.full_like(y, 0.5)
    torch.testing.assert_close(make(floor=1e-3)(1.1 * y, y), make()(1.1 * grey, grey))


def test_a_range_of_shape_n_1_1_warns_when_it_is_one_per_image():
    x, y = noisy_pair(2, 3, 12, 12)
    ranges = torch.tensor([1.0, 2.0])
    for score in (m.ssim, m.weber_distance):
        with pytest.warns(UserWarning, match=r"\(N,1,1,1\)"):
            ambiguous = score(x, y, data_range=ranges.view(2, 1, 1))
        assert ambiguous == score(x, y, data_range=ranges.view(2, 1, 1, 1))
        assert ambiguous == score(x, y, data_range=ranges)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_negative_weight_of_rounding_size_is_zero(dtype):
    x, y = noisy_pair(1, 1, 19, 16)
    weight = torch.linspace(-90, 90, 19).deg2rad().cos()[:, None].to(dtype)
    assert weight.min() < 0
    expected = reference.ssim(x, y, weight=weight.clamp(min=0), padding="replicate")[0]
    torch.testing.assert_close(m.ssim(x, y, weight=weight, padding="replicate"), expected)
    with pytest.raises(ValueError, match="non-negative"):
        m.ssim(x, y, weight=weight - 1e-4)


@pytest.mark.parametrize("reduction", ["none", "mean", "weighted_mean"])
@pytest.mark.parametrize("per_channel", [False, True])
def test_a_loss_can_be_changed_in_place(backend, reduction, per_channel):
    x, y = backend.put(*noisy_pair(2, 2, 10, 10))
    options = {"reduction": reduction, "per_channel": per_channel, "window_size": 3}
    for make in (m.SSIMLoss, partial(m.MSSSIMLoss, scale_weights=TWO)):
        loss = make(backend=backend.name, **options)
        tripled = reference.value_and_grads(lambda x, y, loss=loss: loss(x, y).mul_(3), x, y)
        torch.testing.assert_close(
            tripled, tuple(3 * t for t in reference.value_and_grads(loss, x, y))
        )


@pytest.mark.parametrize("backend_name", ["auto", "eager"])
@pytest.mark.parametrize("exponents", [(1, 1, 1), (2, 1, 1), (1, 1, 2)])
def test_vmap_over_the_range(backend_name, exponents):
    x, y = noisy_pair(2, 1, 12, 12)
    ranges = torch.tensor([0.5, 1.0, 4.0], dtype=torch.float64)
    options = {"exponents": exponents, "backend": backend_name}

    def product(unit):
        return torch.stack(m.ssim_components(x, y, data_range=unit, **options)).prod(0).mean()

    expected = torch.stack(
        [reference.ssim(x, y, data_range=r, exponents=exponents).mean() for r in ranges]
    )
    torch.testing.assert_close(torch.vmap(product)(ranges), expected)
    scores = torch.vmap(lambda unit: m.ssim(x, y, data_range=unit, **options))(ranges)
    torch.testing.assert_close(scores, expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, int])
@pytest.mark.parametrize(
    "score",
    [
        m.ssim,
        m.L1SSIMLoss(),
        m.ssim_cos,
        m.weber_distance,
        partial(m.ms_ssim, scale_weights=TWO),
        partial(pytorch_msssim.ssim),
        partial(torchmetrics.structural_similarity_index_measure),
        lambda x, y, data_range: kornia.ssim_loss(x, y, 5, data_range),
        lambda x, y, data_range: monai.SSIMLoss(2, data_range)(x, y),
        lambda x, y, data_range: m.luma(x, studio_range=True, data_range=data_range),
    ],
)
def test_a_changing_range_compiles_twice(score, kind):
    x, y = noisy_pair(2, 3, 24, 24, dtype=torch.float32)
    from torch._dynamo.testing import CompileCounterWithBackend

    torch.compiler.reset()
    counting = CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(
        lambda x, unit: score(x, y, data_range=unit), fullgraph=True, backend=counting
    )
    for unit in range(2, 14):
        unit = kind(1.1 * unit)
        torch.testing.assert_close(compiled(x, unit), score(x, y, data_range=unit))
    assert counting.frame_count <= 2


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32])
@pytest.mark.parametrize(
    "restorer",
    [
        restore.denoise_tv,
        restore.denoise_sparse,
        partial(restore.deblur_sparse, blur=1.0),
        partial(restore.inpaint_sparse, mask=torch.arange(32) != 9),
        partial(restore.upscale_sparse, scale=2),
        partial(restore.restore_tv, noise_std=30, max_iterations=3),
    ],
)
def test_restorers_take_signed_integers_with_a_range(restorer, dtype):
    picture = reference.photograph("camera")[0, 0, 100:132, 200:232]
    scan = (2000 * picture - 1000 + 30 * torch.randn(32, 32)).to(dtype)
    # In the dtype that the restorer works in, since other rounding can tip its choices.
    as_floats = scan.float() if dtype == torch.int16 else scan.double()
    result, expected = (restorer(each, data_range=2000) for each in (scan, as_floats))
    result, expected = (getattr(each, "image", each) for each in (result, expected))
    assert result.dtype == dtype
    torch.testing.assert_close(result.to(expected.dtype), expected, rtol=0, atol=0.501)


@pytest.mark.parametrize("shape", [(9, 12), (3, 9, 12), (2, 3, 4, 9, 12)])
def test_blur_takes_any_leading_axes(shape):
    images = torch.rand(shape, dtype=torch.float64)
    kernel = reference._kernel(2, 11, 1.5)
    padded = F.pad(images.reshape(-1, 1, 9, 12), [5] * 4, "replicate")
    expected = F.conv2d(padded, kernel[None, None]).reshape(shape)
    torch.testing.assert_close(restore.Blur(1.5)(images), expected)
    torch.testing.assert_close(restore.Blur(kernel)(images), expected)


@pytest.mark.parametrize(
    ("owner", "keyword", "advice"),
    [
        (m.ms_ssim, "win_size", "'window_size'"),
        (m.ms_ssim, "weights", "'scale_weights'"),
        (m.ssim, "weights", "'weight'"),
        (m.ssim, "max_val", "'data_range'"),
        (m.ssim_map, "paddng", "'padding'"),
        (m.ssim_cos, "blocksize", "'block_size'"),
        (m.ssim_components, "colour", "It takes input, target, data_range"),
        (m.SSIMLoss, "size_average", "'reduction'"),
        (m.MSSSIMLoss, "betas", "'scale_weights'"),
        (m.L1SSIMLoss, "alpha", "'ssim_weight'"),
        (m.SSIMRhoLoss, "kernel_size", "'window_size'"),
        (m.WeberLoss, "flor", "'floor'"),
        (metrics.MSSSIM, "betas", "'scale_weights'"),
    ],
)
def test_an_unknown_keyword_names_the_function_and_the_option_meant(owner, keyword, advice):
    images = () if isinstance(owner, type) else noisy_pair(1, 1, 16, 16)
    with pytest.raises(ValueError if owner is metrics.MSSSIM else TypeError) as raised:
        owner(*images, **{keyword: 7})
    assert str(raised.value).startswith(f"{owner.__name__}() got an unexpected keyword")
    assert advice in str(raised.value)


def test_a_range_as_the_third_argument_is_pointed_to_its_keyword():
    x, y = noisy_pair(2, 1, 16, 16)
    for unit in (torch.tensor([1.0, 2.0]), 2.0):
        with pytest.raises(TypeError, match="data_range="):
            m.SSIMLoss()(x, y, unit)
