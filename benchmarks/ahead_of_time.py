"""Compile the Triton kernels without a GPU, exactly as the launch code asks for them."""

from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from mssim_torch.functional.options import Options
from mssim_torch.functional.problem import prepare
from mssim_torch.kernels.gpu import launch

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_120": GPUTarget("cuda", 120, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
_MASK = torch.ones(1, dtype=torch.bool)
VARIANTS: dict[str, dict[str, Any]] = {
    "step": {},
    "forward": {"gradient": False},
    "map, uint8": {"gradient": False, "plan": {"output": "map"}, "dtype": torch.uint8},
    "L1 step, zeros, bfloat16": {
        "plan": {"l1_scale": 1.0},
        "padding": "zeros",
        "dtype": torch.bfloat16,
    },
    "masked step, reflect, float16": {"mask": _MASK, "padding": "reflect", "dtype": torch.float16},
    "step, 15 taps": {"window_size": 15},
    "volume step": {"shape": (1, 1, 11, 32, 32)},
}


def compile_variant(
    target: str,
    gradient: bool = True,
    plan: dict[str, Any] | None = None,
    dtype: torch.dtype = torch.float32,
    shape: tuple[int, ...] = (1, 1, 32, 32),
    **options: Any,
) -> dict[str, Any]:
    """The compiled kernels of one pass, by name."""
    compiled = {}

    def compile_instead(
        kernel: Any, _: int, *values: Any, num_warps: int = 4, **constants: Any
    ) -> None:
        signature = dict.fromkeys(kernel.arg_names, "constexpr")
        for parameter, value in zip(kernel.params, values, strict=False):
            if value is None:
                constants[parameter.name] = None
            else:
                signature[parameter.name] = parameter.annotation_type or mangle_type(value)
        source = ASTSource(kernel, signature, constants)
        compiled[kernel.__name__] = triton.compile(
            source, TARGETS[target], {"num_warps": num_warps}
        )

    images = torch.zeros(shape, dtype=dtype)
    problem = prepare(images, images, Options(**options))
    lanes = TARGETS[target].warp_size
    with mock.patch.multiple(launch, start=compile_instead, lanes_of=lambda _: lanes):
        launch.run(problem.operands(), problem.plan.but(**plan or {}), gradient, False)
    return compiled
