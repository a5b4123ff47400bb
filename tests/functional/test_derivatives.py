from functools import partial

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from mssim_torch import L1SSIMLoss, ms_ssim, ssim, ssim_map, ssim_value_and_grad
from mssim_torch.padding import PADDINGS
from tests import reference
from tests.reference import noisy_pair

MASK = torch.arange(42).view(6, 7) != 8
FUNCTIONS = {
    "mean": ssim,
    "masked": partial(ssim, mask=MASK, reduction="none", data_range=[1, 2]),
    "map": ssim_map,
    "multiscale": partial(ms_ssim, scale_weights=(0.4, 0.6)),
    "l1": lambda x, y, **options: L1SSIMLoss(**options)(x, y),
}


@pytest.mark.parametrize("padding", PADDINGS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_second_derivatives(double_backend, name, padding):
    function = partial(FUNCTIONS[name], window_size=3, padding=padding, backend=double_backend)
    pair = [t.requires_grad_() for t in noisy_pair(2, 1, 6, 7)]
    assert gradcheck(function, pair, check_batched_grad=True)
    assert gradgradcheck(function, pair, fast_mode=True)


@pytest.mark.parametrize("function", [ssim, FUNCTIONS["multiscale"]])
def test_volumes(double_backend, function):
    function = partial(function, window_size=3, backend=double_backend)
    pair = [t.requires_grad_() for t in noisy_pair(1, 1, 6, 6, 6)]
    assert gradcheck(function, pair, fast_mode=True, check_batched_grad=True)
    assert gradgradcheck(function, pair, fast_mode=True)


@pytest.mark.parametrize("function", [ssim, ssim_map])
def test_weight_is_differentiable(double_backend, function):
    def weighted(x, y, weight):
        return function(x, y, weight=weight, mask=MASK, window_size=3, backend=double_backend)

    tensors = [t.requires_grad_() for t in (*noisy_pair(2, 2, 6, 7), torch.rand(6, 7).double() + 1)]
    assert gradcheck(weighted, tensors, fast_mode=True)
    assert gradgradcheck(weighted, tensors, fast_mode=True)


def test_target_alone_and_forward_mode(double_backend):
    x, y = noisy_pair(1, 1, 6, 7)
    function = partial(ssim, x, window_size=3, backend=double_backend)
    assert gradcheck(function, y.requires_grad_(), check_forward_ad=True)
    assert gradgradcheck(function, y, check_fwd_over_rev=True)


def test_hessian_where_the_images_are_equal(double_backend):
    y = torch.rand(1, 1, 5, 5, dtype=torch.float64)
    hessian = torch.autograd.functional.hessian
    ours = hessian(lambda x: ssim(x, y, window_size=3, backend=double_backend), y)
    torch.testing.assert_close(ours, hessian(lambda x: reference.ssim(x, y, window_size=3)[0], y))


def test_taylor_remainders_have_slopes_one_and_two(double_backend):
    """Fig. 1 of Molina Orihuela and Ebrahimi."""
    y = reference.photograph("camera")[0, 0, 100:164, 200:264].double()
    x, direction = y + 0.07 * torch.randn_like(y), torch.randn_like(y)
    value, gradient = ssim_value_and_grad(x, y, backend=double_backend)
    steps = torch.tensor([1e-5, 1e-6], dtype=torch.float64)
    change = torch.stack(
        [ssim(x + h * direction, y, backend=double_backend) - value for h in steps]
    )
    for remainder, slope in ((change, 1), (change - steps * (gradient * direction).sum(), 2)):
        assert (remainder[0] / remainder[1]).log10().item() == pytest.approx(slope, abs=0.02)
