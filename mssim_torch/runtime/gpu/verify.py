"""Check each variant of a GPU kernel against plain torch before its first use on a device.

Beside `prepare`, a GPU form has these functions, which take the same arguments:

    variant                whatever besides dtypes compiles the kernel anew
    sample                 small CPU tensors like those, and the options to change for them
    prepare_for_capture    only if the form takes another way in a captured graph. Checking that
                           way also compiles and loads it before any capture.
"""

import os
import re
import shutil
import sys
import sysconfig
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias, overload

import torch
from torch import Tensor

from mssim_torch.runtime import modes
from mssim_torch.runtime.errors import UnavailableError, summary
from mssim_torch.runtime.tensors import Tensors

Sample: TypeAlias = tuple[Tensors, dict[str, object]]

# Why each variant failed, or None if it passed.
verdicts: dict[Hashable, str | None] = {}
_UNCHECKED = ""
_TOLERANCE = 1e-3  # far above rounding, and far below what a wrong kernel gives


def can_run_on(tensor: Tensor) -> bool:
    return tensor.is_cuda or (tensor.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")


def is_on_metal(tensor: Tensor) -> bool:
    return tensor.is_mps


def on_first_use(
    form: ModuleType, body: Callable[..., object], like: Tensors, options: dict[str, object]
) -> bool:
    """Whether this variant has passed its check. If it has failed, raise `UnavailableError`."""
    first = like[0]
    assert first is not None
    device = first.device
    dtypes = tuple([t if t is None else t.dtype for t in like])
    variant = form, device, dtypes, form.variant(*like, **options)
    fault = verdicts.get(variant, _UNCHECKED)
    # The check waits on the device, which a graph capture forbids; warming up has run it.
    if fault == _UNCHECKED and not modes.is_capturing():
        sample, changes = form.sample(*like, **options)
        fault = verdicts[variant] = _fault(form, body, device, sample, options | changes)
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
    body: Callable[..., object],
    device: torch.device,
    sample: Tensors,
    options: dict[str, object],
) -> str | None:
    """Run the sample on the device, and in float64 on the CPU. Say what went wrong."""
    results = []
    try:
        for prepare in {form.prepare, getattr(form, "prepare_for_capture", form.prepare)}:
            tensors = [t if t is None else t.to(device, copy=True) for t in sample]
            named = _by_name(prepare(*tensors, **options)(*tensors))
            results.append({name: t if t is None else t.cpu() for name, t in named.items()})
    except torch.OutOfMemoryError:
        raise
    except UnavailableError as error:
        return str(error)
    except Exception as error:
        return f"a kernel did not launch ({summary(error)})"
    in_float64 = [t if t is None or t.dtype == torch.bool else t.double() for t in sample]
    expected = _by_name(body(*in_float64, backend="eager", **options))
    _, _, kernel = form.__name__.rpartition(".")
    for result in results:
        for name, exact in expected.items():
            if not _agrees(result[name], exact):
                return f"the {name} of its {kernel} kernel differs from eager's on a test input"
    return None


def _by_name(answer: Any) -> dict[str, Tensor | None]:
    """An operation answers with a tensor, or with a named tuple of tensors."""
    return {"result": answer} if isinstance(answer, Tensor) else answer._asdict()


def _agrees(got: Tensor | None, exact: Tensor | None) -> bool:
    if got is None or exact is None:
        return got is exact
    tolerance = max(_TOLERANCE, torch.finfo(got.dtype).eps) if got.is_floating_point() else 0
    got = got.double()
    exact = exact.double()
    if got.shape != exact.shape:  # sums that a kernel leaves in parts
        got = got.sum_to_size(exact.shape)
    return bool((got - exact).norm() <= tolerance * exact.norm())


# Why Triton does not work on a machine, where that can be told, and what to do about it.

OLDEST_TRITON = (3, 4)
ITS_TORCH = "2.8"


@cache
def advice() -> str:
    """A sentence to follow the error, or nothing if Triton has all that it needs."""
    remedy = missing()
    return f". {remedy}" if remedy else ""


def missing() -> str | None:
    """What this machine lacks to run Triton, and how to get it, or None."""
    try:
        import triton
    except Exception:
        if sys.platform == "darwin":
            return "There is no Triton for macOS: MPS tensors run on the metal backend"
        package = "triton-windows" if sys.platform == "win32" else "triton"
        return f"Triton is not installed: pip install {package}, in the version for your torch"
    if tuple(map(int, re.findall(r"\d+", triton.__version__)[:2])) < OLDEST_TRITON:
        return f"Triton {triton.__version__} is too old: upgrade to torch {ITS_TORCH} or later"
    # Triton builds its launcher from C when first used. Its Windows build brings a compiler.
    compilers = [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"]
    if sys.platform != "win32" and not any(map(shutil.which, compilers)):
        return "Triton needs a C compiler: install gcc or clang, or name one in the variable CC"
    if not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        return "Triton needs Python.h: install Python's headers, such as the package python3-dev"
    return None
