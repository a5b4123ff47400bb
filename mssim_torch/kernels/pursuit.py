"""Orthogonal matching pursuit on a Gram matrix, with a progressive Cholesky factor.

Row j of `basis` holds every atom's product with the j-th orthonormalised choice. Its entries at the
chosen atoms are the Cholesky factor, so each step updates all correlations without a solve.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.runtime.operations import operation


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


def ssim_scaling(captured: Tensor, energy: Tensor, rule: Rule) -> Tensor:
    """β of Rehman et al., Eq. 31, in a form that is finite when nothing is captured."""
    if not rule.c2:
        return torch.ones_like(captured)
    goal = torch.maximum(energy - rule.noise, captured) + rule.c2
    return 2 * goal / (rule.c2 + (rule.c2**2 + 4 * captured * goal).sqrt())


@operation(numba="cpu.pursuit", triton="gpu.pursuit")
def pursue(products: Tensor, energies: Tensor, gram: Tensor, *, rule: Rule, backend: str) -> Codes:
    """Code signals. All take each step together, and those that are done drop out of `rows`.

    Args:
        products: `(signals, atoms)`, each signal's with the unit atoms.
        energies: `(signals,)`.
        gram: `(atoms, atoms)`.
    """
    tiny = rounding_error(gram.dtype)
    count = len(products)
    most = rule.most_atoms
    atoms = products.new_zeros((count, most), dtype=torch.int32)
    gains = products.new_zeros(count, most)  # along the orthonormalised choices
    factor = torch.diag_embed(products.new_ones(count, most))
    rows = torch.arange(count, device=gram.device)
    basis = products.new_zeros(count, 0, len(gram))
    for step in range(most):
        # Choose the atom that is most like what is left.
        best = products.abs().argmax(1, keepdim=True)
        product = products.take_along_dim(best, 1)[:, 0]
        links = basis.take_along_dim(best[:, None], 2)
        remainder = 1 - links.square().sum((1, 2))

        # Go on where the error is too large and the atom adds something.
        captured = gains[rows].square().sum(1)
        energy = energies[rows]
        excess = ssim_scaling(captured, energy, rule) - 1
        error = energy - captured + excess**2 * captured * (step > 0)
        going = (error > rule.tolerance) & (remainder > tiny) & (product**2 > tiny**2 * energy)
        rows, basis, products, best, links = (
            t[going] for t in (rows, basis, products, best, links)
        )
        if len(rows) == 0:
            break

        # Orthonormalise it, and take its part out of all correlations.
        diagonal = remainder[going].sqrt()
        gain = product[going] / diagonal
        row = (gram[best[:, 0]] - (links * basis).sum(1)) / diagonal[:, None]
        atoms[rows, step] = best[:, 0].int()
        gains[rows, step] = gain
        factor[rows, :step, step] = links[..., 0]
        factor[rows, step, step] = diagonal
        products = products - gain[:, None] * row
        basis = torch.cat([basis, row[:, None]], 1)
    solved = torch.linalg.solve_triangular(factor, gains[..., None], upper=True)[..., 0]
    return Codes(atoms, solved * ssim_scaling(gains.square().sum(1), energies, rule)[:, None])
