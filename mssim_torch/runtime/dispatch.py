"""Which form of an operation serves a call, and the fallback with its one warning.

A *form* is one implementation of an operation: in plain torch, on Numba or on Triton. Numba and
Triton are imported when first needed.
"""

import importlib
import warnings
from collections.abc import Callable, Collection
from functools import partial
from types import ModuleType
from typing import Generic, TypeVar

import torch
from torch import Tensor

from mssim_torch.runtime import modes, shielding
from mssim_torch.runtime.errors import UnavailableError, summary
from mssim_torch.runtime.gpu import remedies, verify
from mssim_torch.runtime.hints import HasBackend, Run, Tensors
from mssim_torch.runtime.tensors import rebuilt

BACKENDS = ("auto", "eager", "numba", "triton")
# The module that holds each backend's kernel, in an operation's folder.
_FORMS = {"numba": "cpu", "triton": "gpu"}

# On a GPU a small step is all host time. So a call like an earlier one goes straight to its launch.
_prepared: dict[tuple[object, ...], Run] = {}
_MOST_PREPARED = 4096  # so that ever new shapes do not fill the memory

Operands = TypeVar("Operands", bound=Tensors)
Plan = TypeVar("Plan", bound=HasBackend)
Result = TypeVar("Result", bound=Tensors)


class Operation(Generic[Operands, Plan, Result]):
    """The forms of one operation, each a function `run(operands, plan, *request)`.

    `operands` is a named tuple of tensors and None, whose first decides the device. `plan` is a
    named tuple of constants with a `backend`. The request says what is wanted, such as gradients.
    A GPU form has further functions, which `gpu/verify.py` lists.

    Args:
        folder: the package that holds the forms.
        kernels: the backends that have a form.
        obstacle: given a backend, operands and plan, why its kernel does not cover them, or None.
        auxiliary: True for a step on the way to another operation. If the user has named a
            backend that cannot serve this step, plain torch does, and nothing is raised.
    """

    def __init__(
        self,
        folder: str,
        eager: Callable[..., Result],
        kernels: Collection[str],
        obstacle: Callable[[str, Operands, Plan], str | None] | None = None,
        auxiliary: bool = False,
    ) -> None:
        self.folder = folder
        self.eager = eager
        self.kernels = kernels
        self.obstacle = obstacle
        self.auxiliary = auxiliary
        self._modules = {backend: f"{folder}.{_FORMS[backend]}" for backend in kernels}

    def __call__(self, operands: Operands, plan: Plan, *request: int) -> Result:
        """The result for any caller: in plain torch where autograd or a tracer must follow."""
        if modes.is_watched():
            return self.eager(operands, plan, *request)
        if modes.needs_gradient(*operands):
            return self.eager(_ordinary(operands), plan, *request)
        return self.run(operands, plan, *request)

    def run(self, operands: Operands, plan: Plan, *request: int) -> Result:
        """The result on the plan's backend, outside autograd."""
        is_readable = modes.are_readable(operands)
        if not is_readable:
            operands = _ordinary(operands)
            is_readable = modes.are_readable(operands)
        elif _prepared and (again := _prepared.get(self._key(operands, plan, request))):
            return again(operands)
        first = operands[0]
        assert first is not None
        is_named = plan.backend != "auto"
        backend = plan.backend if is_named else usual_backend(first)
        if backend == "eager":
            return self.eager(operands, plan, *request)
        if obstacle := self._obstacle(backend, first, operands, plan):
            if is_named and not self.auxiliary:
                raise ValueError(f'backend="{backend}" {obstacle}; use backend="auto" or "eager"')
        elif is_readable and first.numel() > 0:
            try:
                return self._on_kernel(backend, operands, plan, request)
            except UnavailableError as error:
                message = f'backend "{backend}" is unavailable: {error}'
                if backend == "triton":
                    message += remedies.advice()
                if is_named:
                    raise UnavailableError(message) from error
                _warn_once(backend, message)
        return self.eager(operands, plan, *request)

    def _obstacle(self, backend: str, first: Tensor, operands: Operands, plan: Plan) -> str | None:
        """Why that backend's kernel cannot serve the call, or None if it can."""
        if backend not in self.kernels:
            _, _, name = self.folder.rpartition(".")
            return f'has no kernel for the operation "{name}"'
        if backend == "numba" and not first.is_cpu:
            return f"needs CPU tensors, got {first.device}"
        if backend == "triton":
            if not verify.can_run_on(first):
                return f"needs CUDA or ROCm tensors, or TRITON_INTERPRET=1, got {first.device}"
            if not self.auxiliary and torch.float64 in (
                first.dtype,
                getattr(operands[1], "dtype", None),
            ):
                return "computes in float32, got float64 images"
        return self.obstacle(backend, operands, plan) if self.obstacle else None

    def _on_kernel(
        self, backend: str, operands: Operands, plan: Plan, request: tuple[int, ...]
    ) -> Result:
        form = load(self._modules[backend])
        if backend == "numba":
            return form.run(operands, plan, *request)
        is_checked = verify.on_first_use(form, self.eager, operands, plan, request)
        if not hasattr(form, "prepare"):
            return form.run(operands, plan, *request)
        run = form.prepare(operands, plan, *request)
        result = run(operands)
        if is_checked:
            if len(_prepared) >= _MOST_PREPARED:
                _prepared.clear()
            _prepared[self._key(operands, plan, request)] = run
        return result

    def _key(self, operands: Operands, plan: Plan, request: tuple[int, ...]) -> tuple[object, ...]:
        """All that decides which form serves, and what it launches."""
        layouts = [t if t is None else (t.dtype, t.shape, t.stride(), t.device) for t in operands]
        return self, plan, request, *layouts


def usual_backend(images: Tensor) -> str:
    return "numba" if images.is_cpu else "triton" if images.is_cuda else "eager"


def _ordinary(operands: Operands) -> Operands:
    return rebuilt(operands, [t if t is None else modes.ordinary(t) for t in operands])


_forms: dict[str, ModuleType | str] = {}  # each module, or why it cannot be imported
_warned: set[str] = set()


def load(module: str) -> ModuleType:
    """Import a form. If that fails, this and every later call raise `UnavailableError`."""
    if module not in _forms:
        shielding.shielded(partial(_import, module))
    if isinstance(form := _forms[module], str):
        raise UnavailableError(form)
    return form


def _import(module: str) -> None:
    with shielding.preparing:
        try:
            _forms[module] = importlib.import_module(module)
        except Exception as error:  # another release may lack names that kernels are made of
            _forms[module] = summary(error)


def _warn_once(backend: str, message: str) -> None:
    if backend not in _warned:
        _warned.add(backend)
        warnings.warn(f"{message}. Using the slower eager backend.", RuntimeWarning, stacklevel=2)
