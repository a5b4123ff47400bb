"""What a scale answers. Its operands and its plan are those of the SSIM pass."""

from typing import NamedTuple

from torch import Tensor

from mssim_torch.kernels import ssim
from mssim_torch.kernels.ssim.spec import obstacle as obstacle_to_pass
from mssim_torch.runtime.tensors import working_dtype


class Result(NamedTuple):
    """Those of a pass whose output is "parts", and those of a step down the pyramid."""

    value: Tensor
    grad_x: Tensor | None
    grad_y: Tensor | None
    halved_x: Tensor
    halved_y: Tensor


def obstacle(backend: str, operands: ssim.Operands, plan: ssim.Plan) -> str | None:
    x, y = operands.x, operands.y
    is_plain = x.dtype == y.dtype == working_dtype(x, y) and x.stride(-1) == y.stride(-1) == 1
    if x.dim() != 4 or not is_plain:
        return "halves only images in the working dtype whose columns lie side by side"
    if plan.renormalize:
        return "does not halve over a mask"
    return obstacle_to_pass(backend, operands, plan)
