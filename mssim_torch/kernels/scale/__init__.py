"""One scale of MS-SSIM: an SSIM pass, and the halved images for the next scale."""

from mssim_torch.kernels import ssim
from mssim_torch.kernels.scale import eager
from mssim_torch.kernels.scale.spec import Result, obstacle
from mssim_torch.runtime.dispatch import Operation

__all__ = ["run"]

_operation = Operation(__name__, eager.run, ("numba",), obstacle, auxiliary=True)


def run(operands: ssim.Operands, plan: ssim.Plan, want_x: bool, want_y: bool) -> Result:
    """Outside autograd."""
    # A GPU's host is spared the search for a kernel. The CPU's has no gradient for y alone.
    is_apart = not operands.x.is_cpu or (want_y and not want_x)
    return (eager.run if is_apart else _operation.run)(operands, plan, want_x, want_y)
