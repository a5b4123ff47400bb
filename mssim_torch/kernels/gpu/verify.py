"""Check each kernel variant against the eager backend before its first use on a device."""

from typing import Any

import torch
from torch import Tensor

from mssim_torch.kernels import eager
from mssim_torch.kernels.gpu import launch
from mssim_torch.kernels.plan import Operands, Plan, Result, UnavailableError

# Why each variant failed, or None if it passed.
verdicts: dict[Any, str | None] = {}


def run(operands: Operands, plan: Plan, want_x: bool, want_y: bool) -> Result:
    x = operands.x
    if not (x.is_cuda or launch.INTERPRETED):
        raise ValueError(
            f'backend="triton" needs CUDA or ROCm tensors, or TRITON_INTERPRET=1, got {x.device}'
        )
    dtypes = tuple([t if t is None else t.dtype for t in operands])
    variant = (
        x.device,
        dtypes,
        plan.window,
        plan.output == "map",
        bool(plan.l1_scale),
        want_x,
        want_y,
    )
    # The check waits on the device, which a graph capture forbids; warming up has run it.
    if variant not in verdicts and not (x.is_cuda and torch.cuda.is_current_stream_capturing()):
        verdicts[variant] = _fault(operands, plan, want_x, want_y)
    if fault := verdicts.get(variant):
        raise UnavailableError(f'backend "triton" is unavailable on {x.device}: {fault}')
    return launch.run(operands, plan, want_x, want_y)


def _fault(like: Operands, plan: Plan, want_x: bool, want_y: bool) -> str | None:
    plan = plan.but(c1=1e-4, c2=9e-4, data_range=100.0, luminance=True, scale=1.0, bias=0.0)
    plan = plan.but(l1_scale=0.01 if plan.l1_scale else 0.0)
    sample = _sample(like, plan)
    try:
        on_device = Operands._make(t if t is None else t.to(like.x.device) for t in sample)
        results = [t if t is None else t.cpu() for t in launch.run(on_device, plan, want_x, want_y)]
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton reports a missing compiler or target in many ways
        reason = (str(error).strip().splitlines() or [""])[-1]
        return f"a kernel did not compile or launch ({type(error).__name__}: {reason})"
    expected = eager.run(sample.but(x=sample.x.double()), plan, want_x, want_y)
    for name, got, exact in zip(Result._fields, results, expected, strict=True):
        if (
            got is not None
            and exact is not None
            and not (got - exact).norm() <= 1e-3 * exact.norm()
        ):
            return f"its {name} differs from the eager backend's on a test input"
    return None


def _sample(like: Operands, plan: Plan) -> Operands:
    """Small CPU operands with the dtypes of `like`, a little wider than one strip."""
    generator = torch.Generator().manual_seed(0)  # the user's random stream stays untouched
    shape = [1, 2, *[size + 1 for size in plan.window.sizes()]]
    shape[-1] += 64

    def random(size: list[int], model: Tensor) -> Tensor:
        values = torch.randint(100, size, generator=generator, device="cpu")
        return values.to(model.dtype)

    return Operands(
        random(shape, like.x),
        random(shape, like.y),
        None if like.weight is None else random(plan.window.map_shape(shape), like.weight),
        None if like.mask is None else torch.ones(shape, dtype=torch.bool, device="cpu"),
        None if like.ranges is None else torch.tensor([90], dtype=like.ranges.dtype, device="cpu"),
    )
