"""Orthogonal matching pursuit on a Gram matrix."""

from torch import Tensor

from mssim_torch.kernels.pursuit import eager
from mssim_torch.kernels.pursuit.spec import Codes, Operands, Rule, obstacle
from mssim_torch.runtime.dispatch import Operation

__all__ = ["Codes", "Rule", "pursue"]

_operation = Operation(__name__, eager.run, ("numba", "triton"), obstacle)


def pursue(products: Tensor, energies: Tensor, gram: Tensor, rule: Rule) -> Codes:
    """Code signals, given their products with the unit atoms and their energies."""
    return _operation(Operands(products, energies, gram), rule)
