import copy
from functools import partial

import pytest
import torch
from torchmetrics import MetricCollection

import mssim_torch
from mssim_torch import metrics
from tests import reference
from tests.reference import assert_agrees, noisy_pair


def test_mixed_sizes_constant_state_and_no_graph():
    weights = (0.5, 0.5)
    collection = MetricCollection([metrics.SSIM(), metrics.MSSSIM(scale_weights=weights)])
    batches = [noisy_pair(n, 2, size, 25) for n, size in ((1, 22), (3, 40), (2, 31))]
    for x, y in batches:
        assert collection(x.requires_grad_(), y)["SSIM"].requires_grad
    expected = {
        "SSIM": torch.cat([reference.ssim(*pair) for pair in batches]),
        "MSSSIM": torch.cat([reference.ms_ssim(*pair, weights) for pair in batches]),
    }
    for name, value in collection.compute().items():
        assert value.item() == pytest.approx(expected[name].mean().item(), abs=1e-6)
        assert all(
            s.dim() == 0 and not s.requires_grad for s in collection[name].metric_state.values()
        )


def test_fully_masked_images_are_left_out():
    x, y = noisy_pair(2, 1, 16, 16)
    metric = metrics.SSIM(padding="reflect", sync_on_compute=False)
    metric.update(x, y, mask=torch.tensor([False, True]).view(2, 1, 1, 1))
    assert metric.compute().item() == pytest.approx(
        reference.ssim(x, y, padding="reflect")[1].item()
    )


def test_a_missing_extra_says_what_to_install(python):
    script = """
import sys; sys.modules["torchmetrics"] = None
try: import mssim_torch.metrics
except ImportError as error: print(error)
"""
    assert 'pip install "mssim_torch[metrics]"' in python("-c", script).stdout


TWO = {"scale_weights": (0.5, 0.5)}
PAIRS = {
    "SSIM": (metrics.SSIM, mssim_torch.ssim),
    "box": (partial(metrics.SSIM, sigma=None), partial(mssim_torch.ssim, sigma=None)),
    "MSSSIM": (partial(metrics.MSSSIM, **TWO), partial(mssim_torch.ms_ssim, **TWO)),
    "rho": (metrics.SSIMRho, mssim_torch.ssim_rho),
    "cos": (metrics.SSIMCos, mssim_torch.ssim_cos),
    "weber": (metrics.WeberDistance, mssim_torch.weber_distance),
    "root": (partial(metrics.WeberDistance, a=0.5), partial(mssim_torch.weber_distance, a=0.5)),
}


@pytest.mark.parametrize(
    "cast",
    [
        lambda parent: parent.to(torch.bfloat16),
        lambda parent: parent.to("cpu", torch.float16),
        lambda parent: parent.type(torch.float16),
        lambda parent: parent["m"].set_dtype(torch.bfloat16),
        lambda parent: parent.to("meta").to_empty(device="cpu"),
    ],
)
def test_casts_leave_the_state_exact(cast):
    x, y = noisy_pair(1, 1, 12, 12, dtype=torch.float32)
    parent = torch.nn.ModuleDict({"m": metrics.SSIM()})
    for _ in range(2):
        cast(parent)
        for _ in range(500):
            parent["m"].update(x, y)
    assert parent["m"].images == 1000
    assert parent["m"].compute().item() == pytest.approx(reference.ssim(x, y).item(), abs=1e-6)


@pytest.mark.parametrize("cloned", [False, True])
def test_a_blank_first_batch_merges_no_two_in_a_collection(cloned):
    collection = MetricCollection({name: make() for name, (make, _) in PAIRS.items()})
    collection = collection.clone() if cloned else collection
    x, y = noisy_pair(1, 1, 24, 24, dtype=torch.float32)
    blank = torch.zeros_like(x)
    collection.update(blank, blank)
    collection.update(x, y)
    for name, value in collection.compute().items():
        score = PAIRS[name][1]
        torch.testing.assert_close(value, (score(blank, blank) + score(x, y)) / 2)


@pytest.mark.parametrize("sync", [False, True])
@pytest.mark.parametrize("name", PAIRS)
def test_a_call_is_differentiable_and_leaves_no_graph(name, sync):
    metric, score = PAIRS[name][0](dist_sync_on_step=sync), PAIRS[name][1]
    x, y = noisy_pair(2, 1, 24, 24, dtype=torch.float32)
    assert_agrees(metric, score, x, y)
    metric.update(x.requires_grad_(), y)
    assert not metric.compute().requires_grad
    torch.testing.assert_close(copy.deepcopy(metric).compute(), score(x, y))


def test_a_refused_call_loses_nothing():
    x, y = noisy_pair(2, 1, 12, 12)
    metric = metrics.SSIM()
    expected = metric(x, y)
    with pytest.raises(ValueError, match="same shape"):
        metric(x, y[..., 1:])
    metric.update(x.requires_grad_(), y)
    assert (metric.images, metric.total.requires_grad) == (4, False)
    torch.testing.assert_close(metric.compute(), expected)


def test_a_sum_and_a_count_can_be_merged_in():
    metric = metrics.SSIM()
    metric.update(torch.ones(16, 16), torch.ones(16, 16))
    metric.merge_state({"total": torch.tensor(1.0), "images": torch.tensor(3)})
    assert metric.compute() == 0.5
