"""Every GPU kernel's compiled code, through the real launch path, against the eager backend.

python -m tests.stand_in.compiled [case ...]
"""

import sys
import warnings
from functools import partial

import torch

import mssim_torch as m
from mssim_torch import restore
from mssim_torch.kernels.smoothing import smooth
from tests.stand_in.driver import Driver

KERNELS = {
    *("sweep", "spread_slices", "_add_up", "_finish", "_reduce", "_erode", "_halve"),
    *("_describe_blocks", "_correlate", "_sum_errors"),
    *("_bound_steps", "_dual_pass", "_primal_pass", "_smooth_along", "_code_signals"),
}


def pair(*shape, dtype=torch.float32, offset=0):
    target = torch.rand(shape)
    peak = 1 if dtype.is_floating_point else torch.iinfo(dtype).max
    images = (target + 0.1 * torch.randn(shape)).clamp(0, 1), target
    return [(peak * image + offset).to(dtype) for image in images]


def loss(module, *arguments, **options):
    return lambda x, y, backend: module(*arguments, backend=backend, **options)(x, y)


def holes(*shape):
    return torch.rand(shape) > 0.004


def ramp():
    return [torch.arange(200, 256, dtype=torch.uint8).expand(1, 1, 20, -1)] * 2


def channels_last():
    return [t.contiguous(memory_format=torch.channels_last) for t in pair(2, 3, 20, 40)]


def cases():
    """By name: a function of two images and a backend, and the images."""
    three = {"window_size": 3}
    return {
        "step": (loss(m.SSIMLoss), pair(2, 2, 45, 70)),
        "far from zero": (loss(m.SSIMLoss, data_range=1), pair(1, 1, 14, 60, offset=1000)),
        "channels-last": (loss(m.SSIMLoss, reduction="none"), channels_last()),
        "score of uint8": (m.ssim, pair(1, 1, 30, 70, dtype=torch.uint8)),
        "L1, zeros, bfloat16": (
            loss(m.L1SSIMLoss, padding="zeros", window_size=5),
            pair(1, 2, 30, 66, dtype=torch.bfloat16),
        ),
        "masked L1, reflect, float16": (
            loss(m.L1SSIMLoss, padding="reflect", mask=holes(2, 1, 25, 70)),
            pair(2, 2, 25, 70, dtype=torch.float16),
        ),
        "15 taps, replicate, ranges": (
            loss(m.SSIMLoss, window_size=15, padding="replicate", data_range=[1, 2]),
            pair(2, 1, 9, 30),
        ),
        "weighted map": (
            partial(m.ssim_map, mask=holes(20, 70), weight=torch.rand(70), **three),
            pair(1, 1, 20, 70),
        ),
        "map of uint16": (partial(m.ssim_map, **three), pair(1, 1, 9, 70, dtype=torch.uint16)),
        "even window": (
            loss(m.L1SSIMLoss, window_size=(4, 6), padding="reflect", mask=holes(12, 70)),
            pair(1, 1, 12, 70),
        ),
        "signals": (loss(m.SSIMLoss, spatial_dims=1), pair(2, 1, 140)),
        "volume": (
            loss(m.MSSSIMLoss, scale_weights=(0.4, 0.6), padding="reflect", **three),
            pair(1, 1, 7, 12, 66),
        ),
        "masked scales": (
            loss(m.MSSSIMLoss, scale_weights=(0.2, 0.3, 0.5), mask=holes(30, 45), **three),
            pair(17, 2, 30, 45),
        ),
        "rho": (loss(m.SSIMRhoLoss, **three), pair(1, 2, 20, 45)),
        "cos": (loss(m.SSIMCosLoss, patch_size=10, block_size=3, **three), pair(1, 1, 20, 45)),
        "weights of a ramp": (
            lambda x, _, backend: m.pooling_weights(x, "rho", backend=backend),
            ramp(),
        ),
        "weber": (loss(m.WeberLoss), pair(2, 3, 30, 40)),
        "weber by channel": (
            partial(m.weber_distance, a=(0, 0.3, 0.99), p=3, normalize=True, mask=holes(30, 40)),
            pair(2, 3, 30, 40),
        ),
        "ratio": (
            loss(m.WeberRatioLoss, data_range=[1, 30]),
            pair(2, 1, 5, 7, dtype=torch.float16),
        ),
        "tv": (
            lambda x, _, **o: (
                restore.restore_tv(x, alpha=0.1, fidelity="l2", max_iterations=1, **o).image
            ),
            pair(2, 2, 9, 31),
        ),
        "smoothing": (lambda x, _, backend: smooth(x.detach(), 1.5, backend), pair(1, 2, 7, 41)),
        "pursuit": (
            lambda x, y, **o: restore.omp(x[:6], y, criterion="ssim", noise_std=0.12, **o),
            [image - 0.5 for image in pair(70, 16)],
        ),
    }


def results(function, images, backend):
    leaves = [image.clone().requires_grad_(image.is_floating_point()) for image in images]
    value = function(*leaves, backend=backend)
    if not value.requires_grad:
        return [value]
    upstream = 100 * (torch.arange(value.numel()).cos() + 0.5).view(value.shape)
    return [value.detach(), *torch.autograd.grad(value, leaves, upstream)]


def main(names):
    torch.manual_seed(0)
    driver, chosen = Driver(), cases()
    warnings.filterwarnings("error", module="mssim_torch")
    for name in names or chosen:
        function, images = chosen[name]
        if name == "step":  # a repeated launch takes a shorter way
            results(function, [image.flip(2) for image in images], "triton")
        got, exact = (results(function, images, backend) for backend in ("triton", "eager"))
        errors = [
            float((ours.double() - theirs).norm() / theirs.double().norm())
            for ours, theirs in zip(got, exact, strict=True)
        ]
        print(f"{name:30}", *(f"{error:.0e}" for error in errors), flush=True)
        for ours, error in zip(got, errors, strict=True):
            assert error < max(2e-5, torch.finfo(ours.dtype).eps / 2), name
    assert names or set(driver.launched) == KERNELS, set(driver.launched)


if __name__ == "__main__":
    main(sys.argv[1:])
