"""Training steps with the most launches that each may take. Tests and benchmarks share them."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import mssim_torch as m
from mssim_torch import restore
from tests.stand_in.device import DEVICE, stand_in


class Step(NamedTuple):
    make: Callable
    most_launches: int
    shape: tuple[int, ...] = (2, 3, 256, 256)
    dtype: torch.dtype = torch.float32
    triton: bool = True
    metal: bool = False


_on_metal = partial(Step, triton=False, metal=True)
_MASK = torch.arange(256) > 20
STEPS = {
    "SSIMLoss": Step(m.SSIMLoss, 4),
    "SSIMLoss, replicate, bfloat16": Step(
        partial(m.SSIMLoss, padding="replicate"), 4, dtype=torch.bfloat16
    ),
    "SSIMLoss, a range for each image": Step(partial(m.SSIMLoss, data_range=[1, 2]), 4),
    "L1SSIMLoss, zeros": Step(partial(m.L1SSIMLoss, padding="zeros"), 4),
    "L1SSIMLoss, reflect": Step(partial(m.L1SSIMLoss, padding="reflect"), 4),
    "SSIMLoss, mask": Step(partial(m.SSIMLoss, mask=_MASK), 6),
    "L1SSIMLoss, mask and weight, reflect": Step(
        partial(m.L1SSIMLoss, mask=_MASK, weight=torch.ones(256, 1), padding="reflect"), 6
    ),
    "MSSSIMLoss": Step(m.MSSSIMLoss, 16),
    "MSSSIMLoss, odd sizes": Step(m.MSSSIMLoss, 16, shape=(2, 3, 193, 257)),
    "L1MSSSIMLoss": Step(m.L1MSSSIMLoss, 20),
    "SSIMRhoLoss": Step(m.SSIMRhoLoss, 8),
    "SSIMCosLoss": Step(m.SSIMCosLoss, 8),
    "WeberLoss": Step(m.WeberLoss, 4),
    "WeberLoss, by channel": Step(partial(m.WeberLoss, (1, 0.5, 0), channel_weights=(1, 2, 1)), 4),
    "WeberRatioLoss": Step(m.WeberRatioLoss, 4),
    "SSIMLoss, eager": Step(partial(m.SSIMLoss, backend="eager"), 70, triton=False),
    "SSIMLoss, metal": _on_metal(m.SSIMLoss, 4),
    "L1SSIMLoss, zeros, metal": _on_metal(partial(m.L1SSIMLoss, padding="zeros"), 4),
    "SSIMLoss, reflect, metal": _on_metal(partial(m.SSIMLoss, padding="reflect"), 13),
    "SSIMLoss, mask, metal": _on_metal(partial(m.SSIMLoss, mask=_MASK), 21),
    "MSSSIMLoss, metal": _on_metal(m.MSSSIMLoss, 85),
}


def counted_step(step):
    """The counts of a module's second forward and backward."""
    loss = step.make()
    with stand_in(step.triton, metal=step.metal) as count:
        x, y = (torch.rand(step.shape).to(DEVICE, step.dtype) for _ in range(2))

        def run():
            loss(x.detach().requires_grad_(), y).backward()

        run()
        return count(run)


class Restorer(NamedTuple):
    call: Callable
    shape: tuple[int, ...]
    most_launches: int
    most_waits: int


RESTORERS = {
    "denoise_tv": Restorer(partial(restore.denoise_tv, noise_std=0.1), (3, 256, 256), 250, 4),
    "denoise_sparse": Restorer(partial(restore.denoise_sparse, noise_std=0.1), (128, 128), 850, 40),
    "upscale_sparse, quick": Restorer(
        partial(restore.upscale_sparse, scale=2, refine=False), (128, 128), 250, 3
    ),
    "upscale_sparse": Restorer(partial(restore.upscale_sparse, scale=2), (128, 128), 800, 5),
    "deblur_sparse": Restorer(
        partial(restore.deblur_sparse, blur=1.5, noise_std=0.01), (128, 128), 3600, 15
    ),
}


def counted_restoration(restorer):
    """The counts of a second call."""
    with stand_in(triton=True, zeroed=True) as count, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the result spans")  # noise is no blurred picture
        run = partial(restorer.call, torch.rand(restorer.shape).to(DEVICE))
        run()
        return count(run)
