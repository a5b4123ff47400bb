"""The choice of backend. Numba and Triton are imported when first needed."""

import warnings
from collections.abc import Callable
from functools import cache

from mssim_torch.kernels import eager
from mssim_torch.kernels.plan import Operands, Plan, Result

BACKENDS = ("auto", "eager", "numba", "triton")
NUMBA_MOST_TAPS = 127

Runner = Callable[[Operands, Plan, bool, bool], Result]


class UnavailableError(RuntimeError):
    """The backend is missing or broken on this machine."""


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    """One pass on the plan's backend, outside autograd."""
    if want_y and not want_x:  # SSIM is symmetric, so kernels only need x alone or both
        swapped = run(Operands(operands.y, operands.x, *operands[2:]), plan, True, False)
        return Result(swapped.value, swapped.mass, None, swapped.grad_x)
    name = plan.backend
    if name == "auto":
        name = "numba" if operands.x.is_cpu else "triton" if operands.x.is_cuda else "eager"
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


def _obstacle(name: str, operands: Operands, plan: Plan) -> str | None:
    """Why a fused backend does not cover this call."""
    taps = max(map(len, plan.window.taps))
    if name == "numba":
        if not operands.x.is_cpu:
            return f"needs CPU tensors, got {operands.x.device}"
        return f"takes up to {NUMBA_MOST_TAPS} taps, got {taps}" if taps > NUMBA_MOST_TAPS else None
    return "is not available"


def load(name: str) -> Runner:
    runner = _import(name)
    if isinstance(runner, str):
        raise UnavailableError(f'backend "{name}" is unavailable: {runner}')
    return runner


@cache
def _import(name: str) -> Runner | str:
    """The backend's entry point, or why it cannot be imported."""
    try:
        from mssim_torch.kernels.cpu.launch import run as runner
    except ImportError as error:
        return str(error)
    return runner


_warned: set[str] = set()


def _warn_once(name: str, error: UnavailableError) -> None:
    if name not in _warned:
        _warned.add(name)
        warnings.warn(f"{error}. Using the slower eager backend.", RuntimeWarning, stacklevel=2)
