"""The warning for images far from the range that their dtype implies."""

import copy
from functools import partial

import pytest
import torch

import mssim_torch as m
from mssim_torch import metrics
from mssim_torch.functional import looks

MODULES = [
    m.SSIMLoss,
    m.L1SSIMLoss,
    partial(m.MSSSIMLoss, scale_weights=(1,)),
    m.SSIMCosLoss,
    m.WeberLoss,
    m.WeberRatioLoss,
    metrics.SSIM,
    metrics.WeberDistance,
]
X, Y = torch.rand(2, 1, 1, 16, 16, generator=torch.Generator().manual_seed(0))
warns = partial(pytest.warns, UserWarning, match="data_range=None means")


@pytest.fixture
def new_process(monkeypatch):
    monkeypatch.setattr(looks.process, "has_seen_units", False)


@pytest.mark.parametrize("scale", [255, -1000, 1e-4, 1e-20])
def test_the_first_call_of_a_function_warns(new_process, scale):
    m.ssim(scale * X, scale * Y, data_range=abs(scale))
    m.ssim(0 * X, 0 * Y)
    with warns():
        m.ssim(scale * X, scale * Y)
    m.ssim(scale * X, scale * Y)


@pytest.mark.parametrize("make", MODULES)
def test_the_first_call_of_each_module_warns_once(new_process, make):
    first = make()
    first(X, Y)
    for module in (make(), copy.deepcopy(first)):
        module(0 * X, 0 * Y)
        with warns() as caught:
            module(1e-4 * X, 1e-4 * Y)
        assert len(caught) == 1
        module(1e-4 * X, 1e-4 * Y)
    make(data_range=1)(1e-4 * X, 1e-4 * Y)


def test_eight_bits_in_sixteen_warn():
    with warns():
        m.SSIMLoss()(*[(255 * t).to(torch.uint16) for t in (X, Y)])


def test_ordinary_targets_do_not_warn():
    stars = 1e-3 * torch.rand(1100, 1100)
    stars[701, 703] = 1
    mask = torch.arange(16) < 13
    assert m.SSIMLoss()(stars, stars) == 0
    assert m.SSIMLoss()(X, X.where(mask, -9999), mask=mask) == 0
    assert m.SSIMLoss()(4 * X - 2, 4 * X - 2) == 0
