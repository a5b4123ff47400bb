"""What the pursuit is asked, and what it answers."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_ATOMS_IN_REGISTERS = 8192  # 16 for each thread of the largest program


class Operands(NamedTuple):
    products: Tensor  # (signals, atoms): each signal's with the unit atoms
    energies: Tensor  # (signals,)
    gram: Tensor  # (atoms, atoms)


class Rule(NamedTuple):
    """When to stop, and how to scale. Energies are sums of squares over a signal."""

    tolerance: float  # the error's energy at which to stop
    most_atoms: int
    c2: float = 0.0  # SSIM's constant as an energy; 0 is the MSE rule
    noise: float = 0.0  # the energy in a signal that is noise
    backend: str = "auto"


class Codes(NamedTuple):
    """`(signals, most_atoms)` each. Unused places hold atom 0 with coefficient 0."""

    atoms: Tensor
    coefficients: Tensor

    def decode(self, dictionary: Tensor) -> Tensor:
        """The signals: each one's atoms, weighted and summed."""
        if not dictionary.is_cpu:  # leaving out the unused places would wait on the device
            return torch.nn.functional.embedding_bag(
                self.atoms, dictionary, mode="sum", per_sample_weights=self.coefficients
            )
        used = self.coefficients != 0
        counts = used.sum(1)
        return torch.nn.functional.embedding_bag(
            self.atoms[used],
            dictionary,
            counts.cumsum(0) - counts,
            mode="sum",
            per_sample_weights=self.coefficients[used],
        )


def rounding_error(dtype: torch.dtype) -> float:
    """An atom this close to the span of those chosen, or a gain this small, is not taken."""
    return 100 * torch.finfo(dtype).eps


def obstacle(backend: str, operands: Operands, rule: Rule) -> str | None:
    if backend == "triton" and len(operands.gram) > _MOST_ATOMS_IN_REGISTERS:
        return f"takes at most {_MOST_ATOMS_IN_REGISTERS} atoms, got {len(operands.gram)}"
    return None
