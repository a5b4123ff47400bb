"""The choice of backend. Numba and Triton are imported when first needed."""

import importlib
import warnings
from collections.abc import Callable
from functools import cache

import torch

from mssim_torch.kernels import eager
from mssim_torch.kernels.plan import Operands, Plan, Result, UnavailableError, working_dtype

BACKENDS = ("auto", "eager", "numba", "triton")
NUMBA_MOST_TAPS = 127
TRITON_MOST_TAPS = 15  # beyond, the halo would fill most of a strip

Runner = Callable[[Operands, Plan, bool, bool], Result]


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """One pass on the plan's backend, outside autograd."""
    if want_y and not want_x:  # SSIM is symmetric, so kernels only need x alone or both
        swapped = run(operands.swapped(), plan, True, False)
        return Result(swapped.value, swapped.mass, None, swapped.grad_x)
    name = _usual_backend(operands.x) if plan.backend == "auto" else plan.backend
    if name != "eager":
        obstacle = _obstacle(name, operands, plan)
        if obstacle and plan.backend != "auto":
            raise ValueError(f'backend="{name}" {obstacle}; use backend="auto" or "eager"')
        if not obstacle and operands.x.numel() > 0:
            try:
                return load(name)(operands, plan, want_x, want_y)
            except UnavailableError as error:
                if plan.backend != "auto":
                    raise
                _warn_once(name, error)
    return eager.run(operands, plan, want_x, want_y)


def _usual_backend(images: torch.Tensor) -> str:
    return "numba" if images.is_cpu else "triton" if images.is_cuda else "eager"


def _obstacle(name: str, operands: Operands, plan: Plan) -> str | None:
    """Why a fused backend does not cover this call."""
    if name == "numba" and not operands.x.is_cpu:
        return f"needs CPU tensors, got {operands.x.device}"
    if name == "triton" and working_dtype(operands.x, operands.y) == torch.float64:
        return "computes in float32, got float64 images"
    taps = max(map(len, plan.window.taps))
    most = NUMBA_MOST_TAPS if name == "numba" else TRITON_MOST_TAPS
    return f"takes up to {most} taps, got {taps}" if taps > most else None


def has_numba() -> bool:
    return not isinstance(_import("numba"), str)


def load(name: str) -> Runner:
    runner = _import(name)
    if isinstance(runner, str):
        raise UnavailableError(f'backend "{name}" is unavailable: {runner}')
    return runner


@cache
def _import(name: str) -> Runner | str:
    """The backend's entry point, or why it cannot be imported."""
    module = "cpu.launch" if name == "numba" else "gpu.verify"
    try:
        runner: Runner = importlib.import_module(f"mssim_torch.kernels.{module}").run
    except Exception as error:  # too old a Triton lacks names that the kernels are declared with
        return str(error)
    return runner


_warned: set[str] = set()


def _warn_once(name: str, error: UnavailableError) -> None:
    if name not in _warned:
        _warned.add(name)
        warnings.warn(f"{error}. Using the slower eager backend.", RuntimeWarning, stacklevel=2)
