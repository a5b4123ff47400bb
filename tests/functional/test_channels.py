"""`per_channel=True`."""

import pickle
from functools import partial

import pytest
import torch

import mssim_torch as m
from mssim_torch import metrics
from tests import reference
from tests.reference import assert_agrees, noisy_pair

REDUCE = {"none": lambda t: t, "sum": lambda t: t.sum(0), "mean": lambda t: t.mean(0)}
SMALL = {"window_size": 3}


def each_channel(function, **per_pixel):
    """`(N, C)`, from a function that gives one number for each image."""

    def scores(x, y):
        own = [{k: v[:, c : c + 1] for k, v in per_pixel.items()} for c in range(x.shape[1])]
        pairs = zip(x.split(1, 1), y.split(1, 1), own, strict=True)
        return torch.stack([function(a, b, **options) for a, b, options in pairs], 1)

    return scores


@pytest.mark.parametrize("how", REDUCE)
@pytest.mark.parametrize("shape", [(3, 3, 9, 12), (2, 2, 6, 7, 8)])
def test_against_the_formula(backend, shape, how):
    pair = backend.put(*noisy_pair(*shape))
    weight = torch.rand(shape, dtype=torch.float64)
    options = {"reduction": how, "per_channel": True, **SMALL}
    exact = each_channel(partial(reference.ssim, **SMALL), weight=weight)
    ours = backend.bind(m.ssim, weight=weight, **options)
    assert_agrees(ours, lambda x, y: REDUCE[how](exact(x, y)), *pair)
    scales = each_channel(partial(reference.ms_ssim, weights=(0.4, 0.6), **SMALL))
    ours = backend.bind(m.ms_ssim, scale_weights=(0.4, 0.6), **options)
    assert_agrees(ours, lambda x, y: REDUCE[how](scales(x, y)), *pair)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "loss",
    [
        m.SSIMLoss,
        m.L1SSIMLoss,
        partial(m.L1SSIMLoss, downsample=True),
        partial(m.MSSSIMLoss, scale_weights=(0.4, 0.6)),
        m.SSIMRhoLoss,
        m.SSIMCosLoss,
    ],
)
def test_each_loss_is_that_of_its_channel_alone(loss, masked):
    pair = noisy_pair(2, 3, 14, 15)
    given = {"mask": torch.rand(2, 3, 14, 15) > 0.01} if masked else {}
    alone = each_channel(loss(reduction="none", **SMALL), **given)
    together = partial(loss(per_channel=True, **SMALL), **given)
    assert_agrees(together, lambda x, y: alone(x, y).mean(0), *pair)


@pytest.mark.parametrize("score", [m.ssim_rho, m.ssim_cos])
def test_pooled_scores(score):
    alone = each_channel(partial(score, reduction="none"))
    together = partial(score, reduction="none", per_channel=True)
    assert_agrees(together, alone, *noisy_pair(2, 3, 14, 15))


def test_a_plane_without_windows_scores_1_and_is_left_out_of_the_mean():
    x, y = noisy_pair(2, 3, 12, 12)
    mask = torch.tensor([[True, True, False], [True, False, False]])[..., None, None]
    exact = each_channel(reference.ssim)(x, y)
    score = partial(m.ssim, x, y, mask=mask, per_channel=True)
    torch.testing.assert_close(score(reduction="none"), exact.where(mask[..., 0, 0], 1))
    torch.testing.assert_close(score(), x.new_tensor([exact[:, 0].mean(), exact[0, 1], 1]))


def test_shapes_and_value_and_gradient():
    x, y = noisy_pair(2, 3, 12, 12)
    assert m.ssim(x[0], y[0], per_channel=True).shape == (3,)
    assert m.ssim(x[0, 0], y[0, 0], per_channel=True, reduction="none").shape == (1, 1)
    assert m.ssim(x[:0], y[:0], per_channel=True, reduction="none").shape == (0, 3)
    value, gradient = m.ssim_value_and_grad(x, y, per_channel=True)
    exact = each_channel(reference.ssim)(x.requires_grad_(), y).mean(0)
    torch.testing.assert_close((value, gradient), (exact, *torch.autograd.grad(exact.sum(), x)))
    with pytest.raises(TypeError, match="per_channel must be True or False, got 1"):
        m.ssim(x, y, per_channel=1)


def test_gradcheck_and_compilation(double_backend):
    pair = [t.requires_grad_() for t in noisy_pair(2, 2, 6, 7)]
    options = {"per_channel": True, "backend": double_backend, **SMALL}
    masked = partial(m.ms_ssim, scale_weights=(0.4, 0.6), mask=torch.arange(7) < 6, **options)
    for function in (m.SSIMLoss(**options), masked):
        assert torch.autograd.gradcheck(function, pair, fast_mode=True)
        torch.compiler.reset()
        assert_agrees(torch.compile(function, fullgraph=True, backend="aot_eager"), function, *pair)


@pytest.mark.parametrize(
    ("metric", "score"),
    [
        (metrics.SSIM, m.ssim),
        (metrics.SSIMCos, m.ssim_cos),
        (partial(metrics.MSSSIM, scale_weights=(1,)), m.ssim),
    ],
)
def test_accumulators(metric, score):
    x, y = noisy_pair(5, 3, 14, 15, dtype=torch.float32)
    accumulator = metric(per_channel=True)
    torch.testing.assert_close(accumulator(x[:2], y[:2]), score(x[:2], y[:2], per_channel=True))
    accumulator = pickle.loads(pickle.dumps(accumulator))
    accumulator.update(x[2:], y[2:])
    for add in (accumulator, accumulator.update):
        with pytest.raises(ValueError, match="same number of channels, got 1 after 3"):
            add(x[:, :1], y[:, :1])
    torch.testing.assert_close(accumulator.compute(), score(x, y, per_channel=True))
    accumulator.reset()
    assert accumulator(x[:, :2], y[:, :2]).shape == (2,)
