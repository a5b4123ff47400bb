"""The warning for a mask whose holes spoil nearly every window."""

from functools import partial

import pytest
import torch

import mssim_torch as m
from mssim_torch import metrics
from mssim_torch.functional import looks
from tests.reference import noisy_pair
from tests.stand_in.device import DEVICE, stand_in

X, Y = torch.rand(2, 2, 1, 96, 96, generator=torch.Generator().manual_seed(0))
THREE = (0.2, 0.3, 0.5)
warns = partial(pytest.warns, UserWarning, match="of its windows")


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    monkeypatch.setattr(looks.process, "covered_scales", 0)


def scattered(missing):
    return torch.rand(96, 96) > missing


@pytest.mark.parametrize("data_range", [None, 1])
@pytest.mark.parametrize("function", [m.ssim, m.ssim_map, m.ssim_value_and_grad, m.ssim_cos])
def test_the_first_masked_call_of_a_function_warns(function, data_range):
    call = partial(function, X, Y, data_range=data_range)
    call()
    call(mask=torch.tensor(False))
    with warns():
        call(mask=scattered(0.1))
    call(mask=scattered(0.1))


@pytest.mark.parametrize("make", [m.SSIMLoss, m.L1SSIMLoss, m.SSIMRhoLoss, metrics.SSIM])
def test_the_first_mask_of_each_module_warns_once(make):
    for module, given in [(make(mask=scattered(0.1)), None), (make(), scattered(0.1))]:
        with warns() as caught:
            module(X, Y, mask=given)
        assert len(caught) == 1
        module(X, Y, mask=given)


def test_coarse_scales_and_downsampling_count():
    mask = scattered(0.01)
    m.ssim(X, Y, mask=mask)
    calls = [m.MSSSIMLoss(scale_weights=THREE), metrics.MSSSIM(scale_weights=THREE)]
    for call in [partial(m.ms_ssim, scale_weights=THREE), *calls]:
        with pytest.warns(UserWarning, match="at scale 2 of 3"):
            call(X, Y, mask=mask)
    with warns():
        m.SSIMLoss(downsample=True)(*noisy_pair(400, 400), mask=torch.rand(400, 400) > 0.01)


def test_one_image_of_a_batch_is_enough():
    mask = torch.stack([scattered(0), scattered(0.1)])[:, None]
    with warns():
        m.SSIMLoss()(X, Y, mask=mask)


def test_solid_regions_do_not_warn():
    places = torch.arange(96) - 48
    disc = places[:, None] ** 2 + places**2 < 44**2
    for mask in (disc, places > -20, torch.tensor([True, False]).view(2, 1, 1, 1)):
        assert m.MSSSIMLoss(scale_weights=THREE)(X, X, mask=mask) == 0


def test_only_the_first_call_waits():
    loss = m.MSSSIMLoss(scale_weights=THREE, data_range=1)
    with stand_in(triton=False) as count:
        step = partial(loss, X.to(DEVICE), Y.to(DEVICE), mask=scattered(0.1).to(DEVICE))
        with warns():
            assert count(step).waits == 2  # for the mask, and for far values
        assert count(step).waits == 0
