import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from mssim_torch import WeberLoss, WeberRatioLoss, metrics, weber_approximation, weber_distance
from tests.reference import assert_agrees, noisy_pair, value_and_grads

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def paper(v, a):
    return v.log() if a == 1 else v ** (1 - a)


def positive_pair(*shape, dtype=torch.float64):
    return [t + 0.05 for t in noisy_pair(*shape, dtype=dtype)]


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("a", [(0, 0, 0), (1, 1, 1), (0.3, 1, 2.5), (0.99, 0.5, 0)])
def test_the_papers_distances(backend, a, p):
    weights = (1, 0.5, 2)

    def powers(x, y):
        means = [
            (paper(x[:, c], a[c]) - paper(y[:, c], a[c])).abs().pow(p).mean((1, 2))
            for c in range(3)
        ]
        return sum(w * mean for w, mean in zip(weights, means, strict=True))

    pair, options = (
        backend.put(*positive_pair(2, 3, 5, 7)),
        {"channel_weights": weights, "reduction": "none", "backend": backend.name},
    )
    assert_agrees(
        partial(weber_distance, a=a, p=p, **options), lambda x, y: powers(x, y) ** (1 / p), *pair
    )
    assert_agrees(WeberLoss(a, p, **options), lambda x, y: powers(x, y) / 3, *pair)


@settings(max_examples=25)
@given(
    st.sampled_from([1, 15, 17, 513, 2**15 + 1]), st.sampled_from([0.2, 1, 1.7]), st.floats(-8, 8)
)
def test_edges_of_the_fused_kernel_over_many_magnitudes(length, a, decade):
    x, y = torch.rand(2, 2, 1, length).sub(0.2) * 10**decade
    loss = WeberLoss(a, data_range=[10**decade, 3 * 10**decade], spatial_dims=1)
    assert_agrees(loss, loss, x, y, tolerance=2e-4)


def test_ratio_loss(backend):
    loss = partial(WeberRatioLoss, backend=backend.name)
    pair = backend.put(*positive_pair(2, 5, 7))
    assert_agrees(loss(), lambda x, y: (1 - x / y).square().mean(), *pair)
    pair = backend.put(*torch.randn(2, 9, 9, dtype=torch.float64))
    assert_agrees(loss(floor=0.2), lambda x, y: ((x - y) / y.clamp_min(0.2)).square().mean(), *pair)


def test_masks_ranges_and_strides(backend):
    mask, floors = torch.rand(2, 1, 40, 30) > 0.3, torch.tensor([0.1, 0.4]).view(2, 1, 1, 1)

    def theirs(x, y):
        tx, ty = (t.maximum(floors).log() + (t - floors).clamp_max(0) / floors for t in (x, y))
        kept = mask.expand_as(x)
        return ((tx - ty).square() * kept).sum((1, 2, 3)).div(kept.sum((1, 2, 3))).mean()

    def ours(x, y):
        loss = WeberLoss(data_range=255 * floors.flatten().double(), backend=backend.name)
        return loss(x.where(mask.to(x.device), torch.nan), y, mask=mask.to(x.device))

    assert_agrees(ours, theirs, *[t.mT for t in backend.put(*noisy_pair(2, 2, 30, 40))])


def test_a_power_beyond_float32_is_not_finite():
    assert not WeberLoss(9, 1, floor=1e-7)(torch.full((4, 4), 1e-6), torch.ones(4, 4)).isfinite()


def test_a_of_zero_is_exactly_l1_and_mse():
    x, y = torch.randn(2, 2, 3, 9, 9)
    assert WeberLoss(0, 1)(x, y) == F.l1_loss(x, y)
    assert WeberLoss(0, 2)(x, y) == F.mse_loss(x, y)


@dtypes
def test_tangent_below_the_floor(dtype):
    x, y = torch.tensor([[-0.5, 0, 1 / 255]], dtype=dtype), torch.ones(1, 3, dtype=dtype)
    loss = WeberLoss(p=1)(x.requires_grad_(), y)
    assert loss.item() == pytest.approx(math.log(255) + (128.5 + 1) / 3)
    assert torch.autograd.grad(loss, x)[0][0].tolist() == pytest.approx([-85] * 3)


@dtypes
@pytest.mark.parametrize("p", [1, 2])
def test_equal_images_and_nan(p, dtype):
    x = torch.rand(2, 1, 4, 4, dtype=dtype)
    assert not any(t.any() for t in value_and_grads(partial(weber_distance, p=p), x, x))
    spoiled = x.index_put((torch.tensor(0),) * 4, torch.tensor(torch.nan, dtype=dtype))
    assert weber_distance(spoiled, x, p=p, reduction="none").isnan().tolist() == [True, False]


def test_normalised_distance_is_continuous_in_a(backend):
    distance = partial(
        backend.bind(weber_distance), *backend.put(*noisy_pair(9, 9, dtype=torch.float32))
    )
    for a in (1 - 1e-6, 1 + 1e-6):
        torch.testing.assert_close(distance(a=a, normalize=True), distance())


def test_own_measure_masks_halves_and_metric():
    x, y = positive_pair(2, 1, 6, 8)
    torch.testing.assert_close(
        weber_distance(x, y, p=1, measure=torch.atan), (x.atan() - y.atan()).abs().mean()
    )
    mask = torch.arange(8) < 5
    for function in (weber_distance, WeberLoss(0.5), WeberRatioLoss()):
        cropped = lambda x, y: function(x[..., :5], y[..., :5])  # noqa: B023, E731
        assert_agrees(
            partial(function, mask=mask), cropped, x.where(mask, torch.nan).float(), y.float()
        )
        value, gradient, _ = value_and_grads(function, x.half(), y.bfloat16())
        assert (value.dtype, gradient.dtype) == (torch.float32, torch.float16)
        torch.testing.assert_close(value, function(x.half().float(), y.bfloat16().float()))
    first = torch.tensor([True, False]).view(2, 1, 1, 1)
    torch.testing.assert_close(
        metrics.WeberDistance(a=0.5)(x, y, first), weber_distance(x[0], y[0], a=0.5).float()
    )


@pytest.mark.parametrize(
    "function", [partial(weber_distance, a=0.5), WeberLoss(), WeberRatioLoss()]
)
def test_higher_derivatives_and_transforms(function):
    x, y = (t.requires_grad_() for t in positive_pair(3, 4))
    assert torch.autograd.gradgradcheck(function, (x, y))

    def second(x, y):
        return torch.autograd.grad(function(x, y), x, create_graph=True)[0]

    assert_agrees(second, second, x.float(), y.float())
    x, y = x.detach().float(), y.detach().float()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(value_and_grads(compiled, x, y), value_and_grads(function, x, y))
    torch.testing.assert_close(
        1.5 * torch.func.grad(function)(x, y), value_and_grads(function, x, y)[1]
    )


@given(st.floats(0, 3), st.sampled_from([1, 2]), st.floats(0.1, 100))
def test_metric_axioms_and_scale_invariance(a, p, scale):
    x, y, z = torch.randn(3, 2, 4, 4, dtype=torch.float64)
    distance = partial(weber_distance, a=a, p=p, data_range=1, normalize=True)
    assert distance(x, x) == 0 < distance(x, y) == distance(y, x)
    assert distance(x, z) <= (distance(x, y) + distance(y, z)) * (1 + 1e-12)
    x, y = x.abs() + 0.1, y.abs() + 0.1
    torch.testing.assert_close(distance(scale * x, scale * y, a=1), distance(x, y, a=1))


def cosines(count, points):
    places = (torch.arange(points, dtype=torch.float64) + 0.5) / points
    waves = math.sqrt(2) * torch.cos(torch.arange(count)[:, None] * math.pi * places)
    return waves.index_fill(0, torch.tensor(0), 1)


@pytest.mark.parametrize(
    ("a", "expected"),
    [
        (0, [2, -0.9003, 0, 0.3001, 0]),
        (0.5, [1.9869, -0.9047, 0.0352, 0.3047, -0.0868]),
        (1, [1.9838, -0.9225, 0.0641, 0.3239, -0.1594]),
    ],
)
def test_example_1(a, expected):
    step = torch.tensor([1.0, 3.0]).repeat_interleave(128)
    assert weber_approximation(step, cosines(5, 256), a=a).tolist() == pytest.approx(
        expected, abs=1e-4
    )


def test_example_2_trades_bright_error_for_dark():
    image = torch.tensor([[60.0, 128], [128, 220]]).double().kron(torch.ones(32, 32))
    basis = torch.einsum("ki,lj->klij", cosines(15, 64), cosines(15, 64)).flatten(0, 1)
    plain, weber = (
        torch.tensordot(weber_approximation(image, basis, a=a), basis, 1) for a in (0, 1)
    )
    assert (weber - image)[:32, :32].norm() < (plain - image)[:32, :32].norm()
    assert (weber - image)[32:, 32:].norm() > (plain - image)[32:, 32:].norm()
    stationarity = torch.tensordot(basis, (image.log() - weber.log()) / weber, 2)  # Eq. 16
    assert stationarity.abs().max() < 1e-6


def test_bad_input():
    x = torch.rand(3, 4, 4)
    for name, value in {
        "a": -1,
        "p": 0.5,
        "floor": 0,
        "channel_weights": [1, 2],
        "measure": 3,
    }.items():
        with pytest.raises((TypeError, ValueError), match=f"{name} must"):
            weber_distance(x, x, **{name: value})
    with pytest.raises(ValueError, match="basis must have shape"):
        weber_approximation(x, x)
