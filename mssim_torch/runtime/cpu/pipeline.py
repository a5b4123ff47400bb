"""Numba's compiler, less the work that kernels do not need. It would nearly double a first call.

Kernels hold numbers, vectors and records. They have no objects, closures or array expressions.
"""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from numba.core import codegen, compiler, typed_passes, types, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.typing import Context, Signature

_UNNEEDED_PASSES = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.RewriteDynamicRaises,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.InlineInlinables,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.InlineOverloads,
    typed_passes.NoPythonSupportedFeatureValidation,
    typed_passes.DumpParforDiagnostics,
)


class _Library(codegen.JITCodeLibrary):
    """Optimised once. Numba's own goes over each function, and then twice over them all."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        made = self._codegen._module_pass_manager()
        manager, *builder = made if isinstance(made, tuple) else [made]  # a pair from Numba 0.62
        manager.run(self._final_module, *builder)


class _HelperLibrary(_Library):
    """Its code is only ever inlined into stages. So it is neither optimised nor made to run."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=True, analysis_only=False)
class _TypeInference(typed_passes.NopythonTypeInference):
    """It lets a helper return an array. Numba would ask who frees that, but nobody has to."""

    _name = f"type inference {id(_UNNEEDED_PASSES)}"  # Numba refuses a name twice, as in a reload

    def run_pass(self, state: compiler.StateDict) -> bool:
        own = state.targetctx
        state.targetctx = own.subtarget(enable_nrt=True)
        try:
            return super().run_pass(state)
        finally:
            state.targetctx = own


@cache
def _say_once() -> None:
    """Only where somebody is waiting: on a terminal or in a notebook, and not in a log."""
    with contextlib.suppress(AttributeError, OSError, ValueError):  # a missing or closed stream
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
            sys.stderr.write("mssim_torch: compiling kernels for this CPU, which takes seconds\n")
            sys.stderr.flush()


class StagePipeline(compiler.CompilerBase):
    library = _Library

    def define_pipelines(self) -> list[PassManager]:
        _say_once()
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        usual = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        passes = PassManager("kernel")
        for step, description in usual.passes:
            if step is typed_passes.NopythonTypeInference:
                passes.add_pass(_TypeInference, description)
            elif step not in _UNNEEDED_PASSES:
                passes.add_pass(step, description)
        passes.finalize()
        return [passes]


class HelperPipeline(StagePipeline):
    library = _HelperLibrary

    def define_pipelines(self) -> list[PassManager]:
        # Callers know a helper by its executable and never run that, so any new built-in will do.
        self.state.targetctx = self.state.targetctx.subtarget(get_executable=lambda *_: [].append)
        return super().define_pipelines()


_signatures: dict[tuple[object, ...], Signature] = {}


def _remembering(resolve: Callable[..., Signature]) -> Callable[..., Signature]:
    """For each sum of two integers, Numba would search all of NumPy's rules again, and twice."""

    def call_type(function: types.Function, context: Context, args: tuple, kws: dict) -> Signature:
        if kws:
            return resolve(function, context, args, kws)
        key = function, *args
        if key not in _signatures:
            _signatures[key] = resolve(function, context, args, kws)
        return _signatures[key]

    return call_type


@contextlib.contextmanager
def hurried() -> Iterator[None]:
    """Replace some of Numba's methods meanwhile. Its lock keeps all other compilations out."""
    replacements = [
        (types.Function, "get_call_type", _remembering(types.Function.get_call_type)),
        # Each pass describes its arguments for a log, and a job's description takes long to write.
        (types.Record, "__repr__", lambda record: record.name),
    ]
    with global_compiler_lock, contextlib.ExitStack() as undo:
        for owner, name, replacement in replacements:
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, replacement)
        if gc.isenabled():  # with torch loaded, its collections take a fifth of the time
            gc.disable()
            undo.callback(gc.enable)
        yield
