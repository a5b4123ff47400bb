"""Which form of an operation serves a call, and the fallback with its one warning.

Numba and Triton are imported when first needed.
"""

import importlib
import warnings
from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from mssim_torch.runtime import forks, interrupts, modes
from mssim_torch.runtime.errors import UnavailableError, summary
from mssim_torch.runtime.gpu import remedies, verify

BACKENDS = ("auto", "eager", "numba", "triton")
# The module that holds each backend's kernel, in an operation's folder.
_FORMS = {"numba": "cpu", "triton": "gpu"}

Answer = TypeVar("Answer")
Obstacle = Callable[[str, Any, Any], str | None]


class Operation(Generic[Answer]):
    """The forms of one operation, each a function `run(operands, plan, *request)`.

    `operands` is a named tuple of tensors and None, whose first decides the device. `plan` is a
    named tuple of constants with a `backend`.

    Args:
        folder: the package that holds the forms.
        kernels: the backends that have a form.
        obstacle: given a backend, operands and plan, why its kernel does not cover them, or None.
        auxiliary: a step on the way to another operation, which that one's backend must not
            fail for. Where its kernels do not serve, plain torch does.
    """

    def __init__(
        self,
        folder: str,
        eager: Callable[..., Answer],
        kernels: Collection[str],
        obstacle: Obstacle | None = None,
        auxiliary: bool = False,
    ) -> None:
        self.folder, self.eager, self.kernels = folder, eager, kernels
        self.obstacle, self.auxiliary = obstacle, auxiliary
        self._modules = {backend: f"{folder}.{_FORMS[backend]}" for backend in kernels}

    def __call__(self, operands: Any, plan: Any, *request: Any) -> Answer:
        """The answer for any caller: in plain torch where autograd or a tracer must follow."""
        if modes.is_watched():
            return self.eager(operands, plan, *request)
        if modes.needs_gradient(*operands):
            return self.eager(_ordinary(operands), plan, *request)
        return self.run(operands, plan, *request)

    def run(self, operands: Any, plan: Any, *request: Any) -> Answer:
        """The answer on the plan's backend, outside autograd."""
        readable = modes.are_readable(operands)
        if not readable:
            operands = _ordinary(operands)
            readable = modes.are_readable(operands)
        named = plan.backend != "auto"
        backend = plan.backend if named else usual_backend(operands[0])
        if backend == "eager":
            return self.eager(operands, plan, *request)
        if obstacle := self._obstacle(backend, operands, plan):
            if named and not self.auxiliary:
                raise ValueError(f'backend="{backend}" {obstacle}; use backend="auto" or "eager"')
        elif readable and operands[0].numel() > 0:
            try:
                return self._fused(backend, operands, plan, request)
            except UnavailableError as error:
                message = f'backend "{backend}" is unavailable: {error}'
                if backend == "triton":
                    message += remedies.advice()
                if named:
                    raise UnavailableError(message) from error
                _warn_once(backend, message)
        return self.eager(operands, plan, *request)

    def _obstacle(self, backend: str, operands: Any, plan: Any) -> str | None:
        if backend not in self.kernels:
            return f'has no kernel for the operation "{self.folder.rpartition(".")[2]}"'
        if backend == "numba" and not operands[0].is_cpu:
            return f"needs CPU tensors, got {operands[0].device}"
        if backend == "triton":
            if not verify.can_run_on(operands[0]):
                return (
                    f"needs CUDA or ROCm tensors, or TRITON_INTERPRET=1, got {operands[0].device}"
                )
            if not self.auxiliary and torch.float64 in _dtypes_of_images(operands):
                return "computes in float32, got float64 images"
        return self.obstacle and self.obstacle(backend, operands, plan)

    def _fused(self, backend: str, operands: Any, plan: Any, request: tuple[Any, ...]) -> Answer:
        form = load(self._modules[backend])
        if backend == "triton":
            verify.on_first_use(form, self.eager, operands, plan, request)
        answer: Answer = form.run(operands, plan, *request)
        return answer


def usual_backend(images: Tensor) -> str:
    return "numba" if images.is_cpu else "triton" if images.is_cuda else "eager"


def _dtypes_of_images(operands: Any) -> tuple[Any, Any]:
    return operands[0].dtype, getattr(operands[1], "dtype", None)


def _ordinary(operands: Any) -> Any:
    return tuple.__new__(type(operands), [t if t is None else modes.ordinary(t) for t in operands])


_forms: dict[str, Any] = {}  # each module, or why it cannot be imported
_warned: set[str] = set()


def load(module: str) -> Any:
    if module not in _forms:
        with interrupts.deferred(), forks.preparing:
            try:
                _forms[module] = importlib.import_module(module)
            except Exception as error:  # another release may lack names that kernels are made of
                _forms[module] = summary(error)
    if isinstance(form := _forms[module], str):
        raise UnavailableError(form)
    return form


def _warn_once(backend: str, message: str) -> None:
    if backend not in _warned:
        _warned.add(backend)
        warnings.warn(f"{message}. Using the slower eager backend.", RuntimeWarning, stacklevel=2)
