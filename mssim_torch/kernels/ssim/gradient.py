"""The pass as a differentiable function, in the two ways of `runtime/closed_form.py`.

The fused way runs the pass on a kernel. The composed way is `operator.py`, except on the eager
backend, in forward mode, and for torch.func inside torch.compile. Those take plain torch.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mssim_torch.kernels import fold
from mssim_torch.kernels.ssim import operator
from mssim_torch.kernels.ssim.formula import one_pass, pass_and_fold
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result, behind_map
from mssim_torch.runtime import modes, shards
from mssim_torch.runtime.closed_form import Backward, Fused, Gradients, Outputs, closed_form


def _prepare(
    x: Tensor, y: Tensor, *_: Tensor | None, plan: Plan, want_x: bool, want_y: bool
) -> Fused:
    """Sums come with their gradient, which backward only scales."""
    if plan.output == "map":
        return _prepare_map(plan, want_x, want_y)
    score = one_pass.step(plan=plan, want_x=want_x, want_y=want_y, backend=plan.backend)
    finish = fold.finishing(x, y, plan.window, plan.backend)

    def fused(*operands: Tensor | None) -> tuple[Outputs, Backward]:
        # Backward must not keep the value, which will hold the graph that holds backward.
        value, mass, grad_x, grad_y, _ = score.run(*operands)
        return Outputs(value, mass), lambda upstream, *_: finish(
            Gradients(grad_x, grad_y), upstream
        )

    return fused


def _prepare_map(plan: Plan, want_x: bool, want_y: bool) -> Fused:
    """A map's gradient takes a second pass, weighted by the upstream one."""
    backend = plan.backend
    sums = behind_map(plan).but(output="parts")  # nobody needs them added up
    score = one_pass.step(plan=plan, want_x=False, want_y=False, backend=backend)

    def finish(gradient: Tensor | None, image: Tensor) -> Tensor | None:
        like = fold.like(image)
        if gradient is None or fold.like(gradient) == like:
            return gradient
        return fold.finished.run(gradient, None, image=like, window=plan.window, backend=backend)

    def through_map(upstream: Tensor, x: Tensor, y: Tensor, *others: Tensor | None) -> Gradients:
        operands = Operands(x, y, *others).but(weight=upstream)
        result = one_pass.run(*operands, plan=sums, want_x=want_x, want_y=want_y, backend=backend)
        return Gradients(finish(result.grad_x, x), finish(result.grad_y, y))

    return lambda *operands: (Outputs(score.run(*operands).value), through_map)


@closed_form(_prepare)
def differentiable_pass(x: Tensor, y: Tensor, *others: Tensor | None, plan: Plan) -> Outputs:
    """The plan's value and beside it the mass, differentiable in the images and the weight."""
    result = _for_any_tensors(_traceable_value, Operands(x, y, *others), plan)
    return Outputs(result.value, result.mass)


def value_and_gradient(operands: Operands, plan: Plan) -> Result:
    """The plan's value with its gradient for x, outside autograd."""
    if modes.is_plain(*operands):
        return pass_and_fold(operands, plan, True, False)
    return _for_any_tensors(_traceable_gradient, operands, plan)


def _traceable_value(operands: Operands, plan: Plan) -> Result:
    # Neither forward mode nor a compiled `torch.func` can take a custom Function.
    is_nested = torch.compiler.is_compiling() and modes.is_transformed()
    if plan.backend == "eager" or modes.is_forward_mode() or is_nested:
        return one_pass.body(*operands, plan=plan)
    want_x = modes.needs_gradient(operands.x)
    want_y = modes.needs_gradient(operands.y)
    result = operator.run(operands, plan, want_x, want_y)
    return Result(result.value, result.mass)


def _traceable_gradient(operands: Operands, plan: Plan) -> Result:
    if plan.backend == "eager":
        return pass_and_fold(operands, plan, True, False, in_plain_torch=True)
    return operator.run(operands, plan, True, False)


def _for_any_tensors(
    run: Callable[[Operands, Plan], Result], operands: Operands, plan: Plan
) -> Result:
    """Of a sharded batch, each process takes its own images. Only a total needs the others."""
    if not shards.is_sharded(operands.x):
        return run(operands, plan)
    is_total = plan.output == "total"
    own_plan = plan.but(output="planes") if is_total else plan

    def of_own_images(*own: Tensor) -> "list[Tensor | None]":
        result = run(Operands(*own), own_plan)
        return [result.value, result.mass, result.grad_x, result.grad_y]

    value, mass, grad_x, grad_y = shards.on_own_images(of_own_images, operands)
    assert value is not None
    return Result(shards.summed(value) + plan.bias if is_total else value, mass, grad_x, grad_y)
