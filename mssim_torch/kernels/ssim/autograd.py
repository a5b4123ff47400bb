"""The pass as a differentiable function: its recipe for `runtime/closed_form.py`.

The fused way runs the pass on a kernel. The composed way is the first of these that fits:

    the eager backend, forward mode, or torch.func inside torch.compile    plain torch
    anything else                                                          `operator.py`
"""

from collections.abc import Callable

import torch
from torch import Tensor

from mssim_torch.kernels import fold
from mssim_torch.kernels.ssim import eager, operator, passes
from mssim_torch.kernels.ssim.spec import Operands, Plan, Result, sums_behind_map
from mssim_torch.runtime import closed_form, modes, shards
from mssim_torch.runtime.closed_form import Backward, Gradients, Outputs, Recipe


def evaluate(operands: Operands, plan: Plan) -> Outputs:
    """The plan's value and beside it the mass, differentiable in the images and the weight."""
    return closed_form.evaluate(_RECIPE, operands, plan)


def value_and_gradient(operands: Operands, plan: Plan) -> Result:
    """The plan's value with its gradient for x, outside autograd."""
    if modes.is_plain(*operands):
        return passes.run_and_fold(operands, plan, True, False)
    return _for_any_tensors(_traceable_gradient, operands, plan)


def in_plain_torch(operands: Operands, plan: Plan) -> Outputs:
    """`evaluate` with autograd's own gradient, for which the taps need not be symmetric."""
    result = eager.run(operands, plan, False, False)
    return Outputs(result.value, result.mass)


def _fused(
    operands: Operands, plan: Plan, want_x: bool, want_y: bool
) -> tuple[Outputs, Backward[Operands]]:
    """Sums come with their gradient. A map's takes a second pass, weighted by the upstream one."""
    if plan.output == "map":

        def through_map(saved: Operands, upstream: Tensor) -> Gradients:
            _, _, x, y = passes.run(*sums_behind_map(saved, plan, upstream), want_x, want_y)
            return Gradients(_finished(x, saved.x, plan, None), _finished(y, saved.y, plan, None))

        return Outputs(passes.run(operands, plan, False, False).value), through_map

    # `scale` must not keep the value, which will hold the graph that holds `scale`.
    value, mass, grad_x, grad_y = passes.run(operands, plan, want_x, want_y)

    def scale(saved: Operands, upstream: Tensor) -> Gradients:
        return Gradients(
            _finished(grad_x, saved.x, plan, upstream), _finished(grad_y, saved.y, plan, upstream)
        )

    return Outputs(value, mass), scale


def _finished(
    gradient: Tensor | None, image: Tensor, plan: Plan, upstream: Tensor | None
) -> Tensor | None:
    """A pass's gradient, folded and multiplied by `upstream`. Its buffer is used up."""
    if gradient is None:
        return None
    if fold.suits(gradient, image):
        return fold.scaled(gradient, upstream)
    folding = passes.folding(gradient, image.shape, plan)
    return fold.finish(fold.Operands(gradient, image, upstream), folding)


def _composed(operands: Operands, plan: Plan) -> Outputs:
    result = _for_any_tensors(_traceable_value, operands, plan)
    return Outputs(result.value, result.mass)


_RECIPE = Recipe(_fused, _composed)


def _traceable_value(operands: Operands, plan: Plan) -> Result:
    # Neither forward mode nor a compiled `torch.func` can take a custom Function.
    is_nested = torch.compiler.is_compiling() and modes.is_transformed()
    if plan.backend == "eager" or modes.is_forward_mode() or is_nested:
        return eager.run(operands, plan, False, False)
    want_x = modes.needs_gradient(operands.x)
    want_y = modes.needs_gradient(operands.y)
    result = operator.run(operands, plan, want_x, want_y)
    return Result(result.value, result.mass, None, None)


def _traceable_gradient(operands: Operands, plan: Plan) -> Result:
    run = eager.run_and_fold if plan.backend == "eager" else operator.run
    return run(operands, plan, True, False)


def _for_any_tensors(
    run: Callable[[Operands, Plan], Result], operands: Operands, plan: Plan
) -> Result:
    """Of a sharded batch, each process takes its own images. Only a total needs the others."""
    if not shards.is_sharded(operands.x):
        return run(operands, plan)
    is_total = plan.output == "total"
    own_plan = plan.but(output="planes") if is_total else plan
    value, *rest = shards.on_own_images(lambda *own: run(Operands(*own), own_plan), operands)
    assert value is not None
    return Result(shards.summed(value) + plan.bias if is_total else value, *rest)
