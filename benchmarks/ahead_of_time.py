"""Compile the Triton kernels without a GPU, exactly as the launch code asks for them."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from triton.backends.compiler import GPUTarget

import mssim_torch as m
from mssim_torch import restore
from mssim_torch.kernels.pursuit import Rule, pursue
from mssim_torch.runtime import steps
from mssim_torch.runtime.gpu import launch, verify

TARGETS = {
    **{f"sm_{arch}": GPUTarget("cuda", arch, 32) for arch in (61, 75, 80, 86, 90, 120)},
    "gfx942": GPUTarget("hip", "gfx942", 64),
    "gfx1100": GPUTarget("hip", "gfx1100", 32),
}


def _step(
    make: Callable[..., Any],
    dtype: torch.dtype = torch.float32,
    shape: tuple[int, ...] = (1, 1, 32, 32),
    gradient: bool = True,
    both: bool = False,
    **options: Any,
) -> None:
    images = torch.ones(shape, dtype=dtype)
    value = make(backend="triton", data_range=1, **options)(
        images.requires_grad_(gradient), images.detach().requires_grad_(both)
    )
    if gradient:
        value.backward()


def _pursuit() -> None:
    pursue(torch.ones(4, 256), torch.ones(4), torch.eye(256), rule=Rule(0.1, 32), backend="triton")


_MASK = torch.ones(32, dtype=torch.bool)
# Calls that between them launch every kernel. The first ones are the sweep's variants.
SWEEPS: dict[str, partial[None]] = {
    "step": partial(_step, m.SSIMLoss),
    "forward": partial(_step, m.SSIMLoss, gradient=False),
    "map, uint8": partial(_step, partial(partial, m.ssim_map), torch.uint8, gradient=False),
    "L1 step, zeros, bfloat16": partial(_step, m.L1SSIMLoss, torch.bfloat16, padding="zeros"),
    "L1 step, reflect": partial(_step, m.L1SSIMLoss, padding="reflect"),
    "weighted step": partial(_step, m.SSIMLoss, weight=torch.ones(32)),
    "masked step, reflect, float16": partial(
        _step, m.SSIMLoss, torch.float16, mask=_MASK, padding="reflect"
    ),
    "step, 15 taps": partial(_step, m.SSIMLoss, window_size=15),
    "volume step": partial(_step, m.SSIMLoss, shape=(1, 1, 11, 32, 32)),
    "renormalised step": partial(_step, m.SSIMLoss, mask=_MASK, mask_mode="renormalize"),
    "step with both gradients": partial(_step, m.SSIMLoss, both=True),
    "step with exponents, in float64": partial(_step, m.SSIMLoss, exponents=(0.5, 1, 2)),
    "step with a stride": partial(_step, m.SSIMLoss, stride=2),
}
OTHERS: dict[str, Callable[[], None]] = {
    "scales": partial(_step, m.MSSSIMLoss, shape=(1, 1, 176, 176)),
    "scales and L1": partial(_step, m.L1MSSSIMLoss, shape=(1, 1, 176, 176)),
    "pooled": partial(_step, m.SSIMRhoLoss),
    "weber": partial(_step, m.WeberLoss),
    "tv": partial(restore.denoise_tv, torch.eye(32), noise_std=1, iterations=1, backend="triton"),
    "pursuit": _pursuit,
}


def compile_launches(target: str, call: Callable[[], None]) -> dict[str, Any]:
    """The compiled code of each kernel that `call` launches, by name."""
    compiled = {}

    def compile_instead(
        kernel: Any,
        programs: int,
        device: Any,
        arguments: Any,
        constants: Any,
        warps: int = 4,
    ) -> None:
        code = launch.compile_for(TARGETS[target], kernel, arguments, constants, warps)
        compiled[kernel.fn.__name__] = code
        code.constants = constants

    hardware = launch.hardware_for(TARGETS[target], multiprocessors=84)
    with (
        mock.patch.multiple(
            launch, start=compile_instead, hardware_of=lambda _: hardware, stream_of=lambda _: 0
        ),
        mock.patch.multiple(verify, can_run_on=lambda _: True, on_first_use=lambda *_: None),
    ):
        call()
    steps.forget()  # they are for this target
    return compiled
