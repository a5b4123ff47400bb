import ast
import re
from functools import partial

import pytest
import torch

from mssim_torch import MSSSIMLoss, ms_ssim, ssim
from tests import reference
from tests.reference import assert_agrees, noisy_pair, pattern

THREE = (0.2, 0.3, 0.5)


@pytest.mark.parametrize("shape", [(2, 1, 12, 20), (1, 2, 13, 19), (1, 1, 9, 10, 11)])
def test_against_the_naive_pyramid(backend, shape):
    ours = backend.bind(ms_ssim, scale_weights=THREE, window_size=3, reduction="none")
    theirs = partial(reference.ms_ssim, weights=THREE, window_size=3)
    assert_agrees(ours, theirs, *backend.put(*noisy_pair(*shape)))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16])
def test_narrow_dtypes_are_pooled_exactly(dtype):
    x, y = ((200 * t).to(dtype) for t in noisy_pair(1, 2, 45, 48))
    value = ms_ssim(x, y, scale_weights=THREE, data_range=255)
    assert value.item() == pytest.approx(reference.ms_ssim(x, y, THREE, data_range=255), abs=1e-6)


def test_a_mask_is_the_same_as_a_crop(backend):
    x, y = backend.put(*noisy_pair(2, 2, 13, 31))
    x[..., 16:] = torch.nan
    options = {"scale_weights": THREE, "window_size": 3, "reduction": "none"}
    masked = backend.bind(ms_ssim, mask=torch.arange(31) < 16, **options)
    cropped = partial(reference.ms_ssim, weights=THREE, window_size=3)
    assert_agrees(masked, lambda x, y: cropped(x[..., :16], y[..., :16]), x, y)


@pytest.mark.parametrize("padding", ["reflect", "replicate"])
def test_padded_scales(backend, padding):
    options = {"window_size": 3, "padding": padding}
    ours = backend.bind(ms_ssim, scale_weights=THREE, **options)
    pair = backend.put(*noisy_pair(2, 1, 7, 37))
    assert_agrees(ours, lambda x, y: reference.ms_ssim(x, y, THREE, **options).mean(), *pair)


@pytest.mark.filterwarnings("ignore:mask keeps")
def test_a_scale_without_windows_counts_as_one():
    x, y = noisy_pair(1, 1, 48, 48)
    mask = torch.arange(48) < 16
    cs = reference.maps(x[..., :16], y[..., :16])[1].mean()
    assert ms_ssim(x, y, scale_weights=THREE, mask=mask).item() == pytest.approx(cs ** THREE[0])


def test_the_error_says_which_weights_to_pass():
    x, y = pattern(64, 64)
    with pytest.raises(ValueError, match=r"\(161, 161\)") as caught:
        ms_ssim(x, y)
    advice = ast.literal_eval(re.search(r"scale_weights=(\(.*?\))", str(caught.value))[1])
    assert ms_ssim(x, y, scale_weights=advice).item() == pytest.approx(0.91849898, abs=1e-4)


@pytest.mark.parametrize(
    "optimiser", [partial(torch.optim.SGD, lr=0.2), partial(torch.optim.Adam, lr=0.05)]
)
def test_an_anticorrelated_network_learns(optimiser):
    target = pattern(176, 176, torch.float32)[0]
    gain = torch.tensor(-1.0, requires_grad=True)
    steps = optimiser([gain])
    for _ in range(150):
        steps.zero_grad()
        loss = MSSSIMLoss()(0.5 + gain * (target - 0.5), target)
        loss.backward()
        assert loss.isfinite()
        assert gain.grad.isfinite()
        steps.step()
    assert ssim(0.5 + gain * (target - 0.5), target) > 0.9
