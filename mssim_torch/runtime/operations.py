"""Operations: which form serves a call, and the fallback with its one warning.

An *operation* is a function under `@operation`. Its body is the specification, in plain torch. A
*form* is another implementation of it, on Numba, Triton or Metal: a module of `kernels` with

    prepare(*like, **options)    which returns a function of tensors with the layouts of `like`

It gets all of the operation's options but `backend`, and raises `NotCoveredError` for a call that
its kernel cannot serve. A GPU form has two more functions, which `gpu/verify.py` describes. Forms
are imported when first needed, and Numba and Triton with them.
"""

import importlib
import warnings
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from mssim_torch.runtime import modes, shielding
from mssim_torch.runtime.errors import NotCoveredError, UnavailableError, summary
from mssim_torch.runtime.gpu import verify
from mssim_torch.runtime.steps import Answer, Arguments, Planned, planned
from mssim_torch.runtime.tensors import Tensors

BACKENDS = ("auto", "eager", "numba", "triton", "metal")
IN_FLOAT32 = ("triton", "metal")  # the backends whose kernels have no float64 arithmetic


def operation(
    *, auxiliary: bool = False, may_fall_back: Callable[..., bool] = lambda **_: False, **forms: str
) -> "Callable[[Callable[Arguments, Answer]], Operation[Arguments, Answer]]":
    """Decorate a function of tensors, whose first decides the device, and of keywords.

    Args:
        forms: for each backend that has one, its module within `kernels`.
        auxiliary: True for a step on the way to another operation. If the user has named a
            backend that cannot serve this step, plain torch does, and nothing is raised.
        may_fall_back: of the options. It says the same of a single call.
    """
    return lambda body: Operation(body, forms, auxiliary, may_fall_back)


class Operation(Planned[Arguments, Answer]):
    def __init__(
        self,
        body: Callable[Arguments, Answer],
        forms: dict[str, str],
        auxiliary: bool,
        may_fall_back: Callable[..., bool],
    ) -> None:
        self.body = body
        self.forms = {backend: f"mssim_torch.kernels.{name}" for backend, name in forms.items()}
        self.auxiliary = auxiliary
        self.may_fall_back = may_fall_back

    def __call__(self, *tensors: Arguments.args, **options: Arguments.kwargs) -> Answer:
        """The answer for any caller: in plain torch where autograd or a tracer must follow."""
        given: Any = tensors
        if modes.is_watched():
            return self.body(*tensors, **options)
        if modes.needs_gradient(*given):
            return self.body(*_ordinary(given), **options)  # type: ignore[arg-type]
        return self.run(*tensors, **options)

    def run(self, *tensors: Arguments.args, **options: Arguments.kwargs) -> Answer:
        """The answer on its backend, outside autograd."""
        given: Any = tensors
        return planned(self.step, *given, **options).run(*given)

    def first_call(
        self, *tensors: Any, backend: str, **options: Any
    ) -> tuple[Answer, Callable[..., Answer] | None]:
        """Try the backend's form. Unless the user has named that, the body serves in its place."""
        if not modes.are_readable(tensors):
            tensors = _ordinary(tensors)
            if modes.are_readable(tensors):
                step = planned(self.step, *tensors, backend=backend, **options)
                return step.run(*tensors), None
        body: Callable[..., Answer] = self.body
        eager = partial(body, backend=backend, **options)
        chosen = chosen_backend(backend, tensors[0])
        again: Callable[..., Answer] | None = eager
        try:
            # Metal has only the pass, so asking for it means plain torch for the rest.
            if chosen != "eager" and (chosen != "metal" or chosen in self.forms):
                self._check_reach(chosen, tensors)
                if modes.are_readable(tensors) and tensors[0].numel() > 0:
                    return self._on_kernel(chosen, tensors, options)
        except NotCoveredError as error:
            if backend != "auto" and not (self.auxiliary or self.may_fall_back(**options)):
                advice = 'use backend="auto" or "eager"'
                raise ValueError(f'backend="{backend}" {error}; {advice}') from None
        except UnavailableError as error:
            message = f'backend "{chosen}" is unavailable: {error}'
            message += verify.advice() if chosen == "triton" else ""
            if backend != "auto":
                raise UnavailableError(message) from error
            _warn_once(chosen, message)
            again = None  # a driver may refuse only while a graph is captured
        return eager(*tensors), again

    def _check_reach(self, backend: str, tensors: tuple[Tensor, ...]) -> None:
        """Refuse what no kernel of that backend can take."""
        device = tensors[0].device
        if backend not in self.forms:
            raise NotCoveredError(f'has no kernel for the operation "{self.body.__name__}"')
        if backend == "numba" and device.type != "cpu":
            raise NotCoveredError(f"needs CPU tensors, got {device}")
        if backend == "triton" and not verify.can_run_on(tensors[0]):
            needed = "CUDA or ROCm tensors, or TRITON_INTERPRET=1"
            raise NotCoveredError(f"needs {needed}, got {device}")
        if backend == "metal" and not verify.is_on_metal(tensors[0]):
            raise NotCoveredError(f"needs MPS tensors, got {device}")
        dtypes = [image.dtype for image in tensors[:2] if image is not None]
        if backend in IN_FLOAT32 and not self.auxiliary and torch.float64 in dtypes:
            raise NotCoveredError("computes in float32, got float64 images")

    def _on_kernel(
        self, backend: str, tensors: Tensors, options: dict[str, object]
    ) -> tuple[Answer, Callable[..., Answer] | None]:
        form = load(self.forms[backend])
        run = form.prepare(*tensors, **options)
        is_checked = backend == "numba" or verify.on_first_use(form, self.body, tensors, options)
        return run(*tensors), run if is_checked else None


def chosen_backend(backend: str, images: Tensor) -> str:
    return usual_backend(images) if backend == "auto" else backend


def usual_backend(images: Tensor) -> str:
    if verify.is_on_metal(images) and hasattr(torch.mps, "compile_shader"):  # from torch 2.7
        return "metal"
    return "numba" if images.is_cpu else "triton" if images.is_cuda else "eager"


def _ordinary(tensors: Tensors) -> tuple[Tensor | None, ...]:
    return tuple([t if t is None else modes.ordinary(t) for t in tensors])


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
