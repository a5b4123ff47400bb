"""Each case on each backend, against plain torch in float64 on the CPU."""

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.check.cases import Case, all_cases
from mssim_torch.check.report import Findings, Table, quoted, with_progress
from mssim_torch.functional.looks import without_a_look
from mssim_torch.runtime.operations import IN_FLOAT32
from mssim_torch.runtime.tensors import has_float64

_METHOD = (
    "An error is the largest of the value's and the gradients', each relative to its norm in "
    "float64 on the CPU. The seconds are what the first call took more than the second, which is "
    "mostly compiling. Cases share kernels, so later ones may have nothing left to compile."
)


class Outcome(NamedTuple):
    error: float
    is_right: bool
    first_call: float  # seconds more than the second call


def results(case: Case, backend: str, device: torch.device) -> list[Tensor]:
    """The value and, if it has them, the gradients; back on the CPU."""
    images = [_placed(image, device) for image in case.images]
    leaves = images if case.wants_y else images[:1]
    for leaf in leaves:
        leaf.requires_grad_(leaf.is_floating_point())
    options = {
        name: value.to(device) if isinstance(value, Tensor) else value
        for name, value in case.options.items()
    }
    with without_a_look():  # the errors themselves are reported
        value = case.function(*images, backend=backend, **options)
    if not value.requires_grad:
        return [value.cpu()]
    # It differs for each value, and is large enough for a gradient in float16.
    upstream = 100 * (torch.arange(value.numel(), device="cpu").cos() + 0.5).view(value.shape)
    gradients = torch.autograd.grad(value, leaves, upstream.to(value))
    return [tensor.detach().cpu() for tensor in (value, *gradients)]


def _placed(image: Tensor, device: torch.device) -> Tensor:
    """A copy with the same gaps in its memory, which `to` would close."""
    whole = image.new_empty(0).set_(image.untyped_storage()).to(device, copy=True)
    return whole.as_strided(image.shape, image.stride(), image.storage_offset()).detach()


def exact_results(case: Case) -> list[Tensor]:
    x, y = case.images
    exact = results(case._replace(images=(x.double(), y.double())), "eager", torch.device("cpu"))
    return exact if x.is_floating_point() else exact[:1]  # integers get no gradient


def relative_error(got: Tensor, exact: Tensor) -> float:
    """Infinite for a NaN or another shape."""
    if got.shape != exact.shape:
        return math.inf
    error = (got.double() - exact).norm() / exact.double().norm().clamp_min(1e-300)
    return float(error.nan_to_num(math.inf))


def outcome(case: Case, backend: str, device: torch.device, exact: list[Tensor]) -> Outcome:
    """Both of two calls must be right, since a repeated one takes a shorter way."""
    seconds = []
    errors = []
    is_right = True
    for _ in range(2):
        start = time.perf_counter()
        got = results(case, backend, device)
        seconds.append(time.perf_counter() - start)
        for ours, theirs in zip(got, exact, strict=True):
            errors.append(relative_error(ours, theirs))
            is_right &= errors[-1] <= max(case.tolerance, torch.finfo(ours.dtype).eps)
    return Outcome(max(errors), is_right, max(seconds[0] - seconds[1], 0.0))


def is_covered(case: Case, backend: str, device: torch.device) -> bool:
    """Whether the backend takes the case, and the device its dtype."""
    if backend in IN_FLOAT32 and not case.is_for_gpu_kernels:
        return False
    if backend == "metal" and case.images[0].dim() == 5:  # it takes no volumes
        return False
    dtype = case.images[0].dtype
    if dtype == torch.float64:
        return has_float64(device)
    try:
        torch.ones(2, dtype=dtype, device="cpu").to(device).float()
    except (TypeError, RuntimeError):  # older MPS lacks bfloat16 and uint16
        return dtype == torch.float32  # without which the case shall fail
    return True


def check(device: torch.device, backends: list[str]) -> Findings:
    cases = all_cases()
    rows = []
    failures = []
    for name in with_progress("accuracy", list(cases)):
        case = cases[name]
        exact = exact_results(case)
        row = {"case": name}
        for backend in backends:
            # Beside Triton few will choose Numba, so it is not worth minutes of compiling.
            is_spared = backend == "numba" and "triton" in backends and name != "step"
            if is_spared or not is_covered(case, backend, device):
                continue
            row[backend], fault = _judged(case, backend, device, exact)
            if fault:
                failures.append(f"{name}, on {backend}: {fault}")
        rows.append(row)
    return Findings([Table("Errors, and first calls", rows)], [_METHOD], failures)


def _judged(
    case: Case, backend: str, device: torch.device, exact: list[Tensor]
) -> tuple[str, str | None]:
    """A cell of the table, and what went wrong."""
    try:
        error, is_right, first_call = outcome(case, backend, device, exact)
    except Exception as raised:  # whatever it is, it belongs in the report
        return "**failed**", quoted(raised)
    if not is_right:
        return f"**wrong by {error:.0e}**", f"wrong by {error:.0e}"
    return f"{error:.0e}" + (f", {first_call:.1f} s" if first_call >= 0.1 else ""), None
