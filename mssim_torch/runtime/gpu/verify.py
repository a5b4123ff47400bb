"""Check each variant of a GPU kernel against the eager form before its first use on a device.

A GPU form has these functions:

    run(operands, plan, *request)       the result
    prepare(like, plan, *request)       in place of `run`, for a form that serves every training
                                        step: a function of operands with the layouts of `like`
    variant(operands, plan, *request)   whatever besides dtypes compiles the kernel anew
    sample(operands, plan)              small CPU operands like those, and a plan to go with them
    prepare_for_capture(like, ...)      if the form takes another way in a captured graph. Checking
                                        that way also compiles and loads it before any capture.
"""

import os
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from types import ModuleType
from typing import overload

import torch
from torch import Tensor

from mssim_torch.runtime import modes
from mssim_torch.runtime.errors import UnavailableError, summary
from mssim_torch.runtime.hints import HasBackend, Run, Tensors
from mssim_torch.runtime.tensors import rebuilt

# Why each variant failed, or None if it passed.
verdicts: dict[Hashable, str | None] = {}
_UNCHECKED = ""
_TOLERANCE = 1e-3  # far above rounding, and far below what a wrong kernel gives


def can_run_on(tensor: Tensor) -> bool:
    return tensor.is_cuda or (tensor.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")


def on_first_use(
    form: ModuleType,
    eager: Callable[..., Tensors],
    operands: Tensors,
    plan: HasBackend,
    request: tuple[int, ...],
) -> bool:
    """Whether this variant has passed its check. If it has failed, raise `UnavailableError`."""
    first = operands[0]
    assert first is not None
    device = first.device
    dtypes = tuple([t if t is None else t.dtype for t in operands])
    variant = form, device, dtypes, form.variant(operands, plan, *request)
    fault = verdicts.get(variant, _UNCHECKED)
    # The check waits on the device, which a graph capture forbids; warming up has run it.
    if fault == _UNCHECKED and not modes.is_capturing():
        fault = verdicts[variant] = _fault(form, eager, device, operands, plan, request)
    if fault:
        raise UnavailableError(f"on {device}, {fault}")
    return fault is None


@overload
def random_like(model: Tensor, shape: Sequence[int], seed: int = 0) -> Tensor: ...
@overload
def random_like(model: Tensor | None, shape: Sequence[int], seed: int = 0) -> Tensor | None: ...
def random_like(model: Tensor | None, shape: Sequence[int], seed: int = 0) -> Tensor | None:
    """Whole numbers from 1 to 99 in the dtype of `model`, or a mask with a hole at its start."""
    if model is None:
        return None
    if model.dtype == torch.bool:
        return torch.arange(torch.Size(shape).numel(), device="cpu").view(*shape) != 0
    generator = torch.Generator().manual_seed(seed)  # the user's random stream stays untouched
    return torch.randint(1, 100, tuple(shape), generator=generator, device="cpu").to(model.dtype)


def _fault(
    form: ModuleType,
    eager: Callable[..., Tensors],
    device: torch.device,
    like: Tensors,
    plan: HasBackend,
    request: tuple[int, ...],
) -> str | None:
    """Run the form's sample on the device, and in float64 on the CPU. Say what went wrong."""
    sample, plan = form.sample(like, plan)

    def converted(convert: Callable[[Tensor], Tensor]) -> Tensors:
        return rebuilt(sample, [t if t is None else convert(t) for t in sample])

    try:
        on_device = partial(converted, lambda t: t.to(device, copy=True))
        answers = [run(on_device()) for run in _ways(form, on_device(), plan, request)]
        results = [[t if t is None else t.cpu() for t in answer] for answer in answers]
    except torch.OutOfMemoryError:
        raise
    except UnavailableError as error:
        return str(error)
    except Exception as error:
        return f"a kernel did not launch ({summary(error)})"
    in_float64 = converted(lambda t: t if t.dtype == torch.bool else t.double())
    expected = eager(in_float64, plan, *request)
    *_, operation, _gpu = form.__name__.split(".")
    for result in results:
        for name, got, exact in zip(answers[0]._fields, result, expected, strict=True):
            if not _agrees(got, exact):
                return f"the {name} of its {operation} kernel differs from eager's on a test input"
    return None


def _ways(form: ModuleType, like: Tensors, plan: HasBackend, request: tuple[int, ...]) -> list[Run]:
    if not hasattr(form, "prepare"):
        return [lambda operands: form.run(operands, plan, *request)]
    names = "prepare", "prepare_for_capture"
    return [getattr(form, name)(like, plan, *request) for name in names if hasattr(form, name)]


def _agrees(got: Tensor | None, exact: Tensor | None) -> bool:
    if got is None or exact is None:
        return got is exact
    tolerance = max(_TOLERANCE, torch.finfo(got.dtype).eps) if got.is_floating_point() else 0
    got = got.double()
    exact = exact.double()
    if got.shape != exact.shape:  # sums that a kernel leaves in parts
        got = got.sum_to_size(exact.shape)
    return bool((got - exact).norm() <= tolerance * exact.norm())
