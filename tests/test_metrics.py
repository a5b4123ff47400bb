import pytest
import torch
from torchmetrics import MetricCollection

from mssim_torch import metrics
from tests import reference
from tests.reference import noisy_pair


def test_mixed_sizes_constant_state_and_no_graph():
    weights = (0.5, 0.5)
    collection = MetricCollection([metrics.SSIM(), metrics.MSSSIM(scale_weights=weights)])
    batches = [noisy_pair(n, 2, size, 25) for n, size in ((1, 22), (3, 40), (2, 31))]
    for x, y in batches:
        assert not collection(x.requires_grad_(), y)["SSIM"].requires_grad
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
