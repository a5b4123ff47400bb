"""`backend="numba"` copies tensors of another device to the CPU once, and the results back."""

from functools import partial

import pytest
import torch

import mssim_torch as m
from mssim_torch import metrics, restore
from tests.reference import noisy_pair, value_and_grads
from tests.stand_in.device import DEVICE, stand_in

MASK = torch.arange(24) > 1
LOSSES = {
    "function": partial(m.ssim, data_range=1, backend="numba"),
    "map": partial(m.ssim_map, data_range=1, backend="numba"),
    "own mask": m.L1SSIMLoss(data_range=[1, 2], mask=MASK, backend="numba"),
    "scales": m.MSSSIMLoss(data_range=1, scale_weights=(0.4, 0.6), backend="numba"),
    "pooled": m.SSIMCosLoss(data_range=1, detach_weights=False, backend="numba"),
    "weber": m.WeberLoss(data_range=1, backend="numba"),
    "distance": partial(m.weber_distance, data_range=1, backend="numba"),
}
RESTORERS = {
    "tv": partial(restore.denoise_tv, noise_std=0.1, backend="numba"),
    "module": restore.TVDenoiser(noise_std=0.1, backend="numba"),
    "sparse": partial(restore.denoise_sparse, noise_std=0.1, backend="numba"),
    "upscale": partial(restore.upscale_sparse, scale=2, backend="numba"),
    "restore": lambda x: restore.restore_tv(x, alpha=0.1, max_iterations=2, backend="numba").image,
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_step_copies_each_tensor_once(name):
    loss = LOSSES[name]
    pair = noisy_pair(2, 2, 23, 24, dtype=torch.float32)
    expected = value_and_grads(loss, *pair)
    with stand_in(triton=False) as count:
        x, y = (image.to(DEVICE) for image in pair)
        got = value_and_grads(loss, x, y)
        assert {each.device for each in got} == {DEVICE}
        got = [each.cpu() for each in got]
        counts = count(lambda: loss(x, y))
    torch.testing.assert_close(got, list(expected), rtol=0, atol=0)
    assert (counts.waits, counts.copies) == (2, 1)


@pytest.mark.parametrize("name", RESTORERS)
def test_a_restorer_copies_the_image_once(name):
    image = noisy_pair(1, 24, 26, dtype=torch.float32)[0]
    results = []
    with stand_in(triton=False) as count:
        on_device = image.to(DEVICE)
        assert count(lambda: results.append(RESTORERS[name](on_device))).waits == 1
        assert results[0].device == DEVICE
        got = results[0].cpu()
    torch.testing.assert_close(got, RESTORERS[name](image), rtol=0, atol=0)


@pytest.mark.parametrize("make", [metrics.SSIM, metrics.WeberDistance])
def test_accumulators_and_a_mask_in_the_call(make):
    x, y = noisy_pair(2, 1, 12, 24, dtype=torch.float32)
    with stand_in(triton=False):
        metric = make(backend="numba").to(DEVICE)
        value = metric(x.to(DEVICE), y.to(DEVICE), mask=MASK.to(DEVICE)).cpu()
    torch.testing.assert_close(value, make()(x, y, mask=MASK))
