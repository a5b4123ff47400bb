"""What a step asks of a device: launches, waits and copies, counted on a stand-in."""

import threading
from functools import partial

import pytest
import torch

import mssim_torch as m
from mssim_torch import metrics
from mssim_torch._file_metrics import named
from mssim_torch._file_metrics.pairs import View, pairs_of
from mssim_torch.io.picture import Picture
from mssim_torch.runtime import tensors
from tests import reference
from tests.reference import noisy_pair
from tests.stand_in.device import DEVICE, stand_in
from tests.stand_in.steps import STEPS, counted_step
from tests.triton_version import HAS_TRITON


@pytest.mark.parametrize("name", STEPS)
def test_launches_of_a_step(name):
    step = STEPS[name]
    if step.triton and not HAS_TRITON:
        pytest.skip("no supported Triton")
    counts = counted_step(step)
    assert 0 < len(counts.launches) <= step.most_launches, counts.launches
    assert (counts.waits, counts.copies) == (0, 0)
    if name.startswith(("SSIMRho", "SSIMCos")):
        assert counts.traffic <= 60 * torch.Size(step.shape).numel()


def test_the_stand_in_sees_waits_copies_and_float64():
    with stand_in(triton=False) as count:
        x = torch.rand(4).to(DEVICE)
        assert count(lambda: (x.sum().item(), x[x > 0], x.cpu())).waits == 3
        assert count(lambda: torch.ones(3).to(DEVICE)).copies == 1
        assert count(lambda: (x[1:] + 1).view(3, 1)).launches == ["add"]
        with pytest.raises(TypeError, match="float64"):
            x.double()


MASK = torch.arange(24) > 1
LOSSES = {
    "kept tensors": partial(
        m.L1SSIMLoss, mask=MASK, weight=torch.rand(24).double(), data_range=[1, 2]
    ),
    "long window": partial(m.SSIMLoss, window_size=19, padding="reflect"),
    "scales": partial(m.MSSSIMLoss, scale_weights=(0.4, 0.6), data_range=torch.ones(2).double()),
    "rho": m.SSIMRhoLoss,
    "cos": partial(m.SSIMCosLoss, detach_weights=False),
    "weber": partial(m.WeberLoss, (0.99, 0.5), channel_weights=(1, 2), data_range=[1, 2]),
    "ratio": m.WeberRatioLoss,
}


@pytest.mark.parametrize("name", LOSSES)
def test_eager_needs_no_float64_and_repeats_without_the_host(name):
    loss, pair = LOSSES[name](), noisy_pair(2, 2, 23, 24, dtype=torch.float32)
    expected = reference.value_and_grads(loss, *pair)
    with stand_in(triton=False) as count:
        step = partial(reference.value_and_grads, loss, *[t.to(DEVICE) for t in pair])
        got = [t.cpu() for t in step()]
        counts = count(step)
    assert (counts.waits, counts.copies) == (0, 0)
    torch.testing.assert_close(got, list(expected), rtol=1e-3, atol=1e-6)


def test_a_changed_mask_is_copied_again():
    mask, (x, y) = MASK.clone(), noisy_pair(1, 1, 12, 24, dtype=torch.float32)
    loss = m.SSIMLoss(mask=mask)
    with stand_in(triton=False):
        loss(x.to(DEVICE), y.to(DEVICE))
        mask[:8] = False
        value = loss(x.to(DEVICE), y.to(DEVICE)).cpu()
    torch.testing.assert_close(value, m.SSIMLoss()(x[..., 8:], y[..., 8:]))


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("make", [metrics.SSIM, metrics.SSIMCos, metrics.WeberDistance])
def test_accumulators_need_no_float64(make, moved):
    x, y = noisy_pair(2, 1, 12, 24, dtype=torch.float32)
    expected = make()(x, y, mask=MASK)
    with stand_in(triton=False):
        metric = make().to(DEVICE) if moved else make()
        value = metric(x.to(DEVICE), y.to(DEVICE), mask=MASK.to(DEVICE))
        assert value.device == metric.device
        torch.testing.assert_close([value.cpu(), metric.compute().cpu()], [expected] * 2)


def test_other_functions_need_no_float64():
    x, y = noisy_pair(1, 12, 24, dtype=torch.float32)
    calls = [
        lambda x, y: m.weber_approximation(x[0, 0], y[0, :3]),
        lambda x, y: m.ssim((255 * x).int(), (255 * y).int(), data_range=255),
    ]
    for call in calls:
        with stand_in(triton=False):
            got = call(x.to(DEVICE), y.to(DEVICE)).cpu()
        torch.testing.assert_close(got, call(x, y).float())


@pytest.mark.parametrize("name", ["ssim", "psnr"])
def test_the_commands_scores_need_no_float64(name):
    pictures = [Picture(image.numpy()) for image in noisy_pair(12, 24, 1, dtype=torch.float32)]
    with stand_in(triton=False):
        got = named.score(name, pairs_of(*pictures, View(DEVICE)))
    assert got == pytest.approx(named.score(name, pairs_of(*pictures, View())), rel=1e-5)


@pytest.mark.parametrize(("shape", "dims"), [((1, 1, 3, 270, 270), 3), ((1, 1, 70_000), 1)])
def test_eager_convolves_no_axis_that_mps_refuses(shape, dims):
    loss = m.SSIMLoss(window_size=3, spatial_dims=dims, data_range=1)
    pair = noisy_pair(*shape, dtype=torch.float32)
    with stand_in(triton=False):
        got = [t.cpu() for t in reference.value_and_grads(loss, *[t.to(DEVICE) for t in pair])]
    expected = reference.value_and_grads(loss, *pair)
    torch.testing.assert_close(got, list(expected), rtol=1e-3, atol=1e-7)


def test_a_kept_constant_is_made_outside_the_calling_thread(monkeypatch):
    """While `torch.compile` warms up a CUDA graph, that thread allocates in the graph's pool."""
    threads = []
    to = torch.Tensor.to

    def watched_to(*arguments):
        threads.append(threading.current_thread())
        return to(*arguments)

    monkeypatch.setattr(tensors, "_WITH_GRAPH_POOLS", ("cpu",))
    monkeypatch.setattr(torch.Tensor, "to", watched_to)
    kept = tensors.constant_tensor((0.25, 7.5, -3.0), torch.float32, torch.device("cpu"))
    assert kept.tolist() == [0.25, 7.5, -3.0]
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()
