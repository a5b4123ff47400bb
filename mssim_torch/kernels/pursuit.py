"""Orthogonal matching pursuit on a Gram matrix, with a progressive Cholesky factor.

Row j of `basis` holds every atom's product with the j-th orthonormalised choice. Its entries at the
chosen atoms are the Cholesky factor, so each step updates all correlations without a solve.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mssim_torch.kernels import backends


class Rule(NamedTuple):
    """When to stop, and how to scale. Energies are sums of squares over a signal."""

    tolerance: float  # the error's energy at which to stop
    most_atoms: int
    c2: float = 0.0  # SSIM's constant as an energy; 0 is the MSE rule
    noise: float = 0.0  # the energy in a signal that is noise


class Codes(NamedTuple):
    """`(signals, most_atoms)` each. Unused places hold atom 0 with coefficient 0."""

    atoms: Tensor
    coefficients: Tensor

    def decode(self, dictionary: Tensor) -> Tensor:
        used = self.coefficients != 0
        counts = used.sum(1)
        return torch.nn.functional.embedding_bag(
            self.atoms[used],
            dictionary,
            counts.cumsum(0) - counts,
            mode="sum",
            per_sample_weights=self.coefficients[used],
        )


def ssim_scaling(captured: Tensor, energy: Tensor, rule: Rule) -> Tensor:
    """β of Rehman et al., Eq. 31, in a form that is finite when nothing is captured."""
    if not rule.c2:
        return torch.ones_like(captured)
    goal = torch.maximum(energy - rule.noise, captured) + rule.c2
    return 2 * goal / (rule.c2 + (rule.c2**2 + 4 * captured * goal).sqrt())


def pursue(products: Tensor, energies: Tensor, gram: Tensor, rule: Rule) -> Codes:
    """Code signals, given their products with the unit atoms and their energies."""
    # An atom this close to the span of those chosen, or a gain this small, is rounding error.
    tiny = 100 * torch.finfo(gram.dtype).eps
    if gram.is_cpu and len(products) and backends.has_numba():
        from mssim_torch.kernels.cpu.pursuit import fused_pursuit

        return fused_pursuit(products, energies, gram, rule, tiny)

    count, most = len(products), rule.most_atoms
    atoms = products.new_zeros((count, most), dtype=torch.int32)
    gains, factor = (
        products.new_zeros(count, most),
        torch.diag_embed(products.new_ones(count, most)),
    )
    rows, basis = torch.arange(count, device=gram.device), products.new_zeros(count, 0, len(gram))
    for step in range(most):
        captured, energy = gains[rows].square().sum(1), energies[rows]
        error = (
            energy
            - captured
            + (ssim_scaling(captured, energy, rule) - 1) ** 2 * captured * (step > 0)
        )
        best = products.abs().argmax(1, keepdim=True)
        links = basis.take_along_dim(best[:, None], 2)
        remainder, product = 1 - links.square().sum((1, 2)), products.take_along_dim(best, 1)[:, 0]
        going = (error > rule.tolerance) & (remainder > tiny) & (product**2 > tiny**2 * energy)
        rows, basis, products, best, links = (
            t[going] for t in (rows, basis, products, best, links)
        )
        if len(rows) == 0:
            break
        diagonal = remainder[going].sqrt()
        gain, row = (
            product[going] / diagonal,
            (gram[best[:, 0]] - (links * basis).sum(1)) / diagonal[:, None],
        )
        atoms[rows, step], gains[rows, step] = best[:, 0].int(), gain
        factor[rows, :step, step], factor[rows, step, step] = links[..., 0], diagonal
        products, basis = products - gain[:, None] * row, torch.cat([basis, row[:, None]], 1)
    solved = torch.linalg.solve_triangular(factor, gains[..., None], upper=True)[..., 0]
    return Codes(atoms, solved * ssim_scaling(gains.square().sum(1), energies, rule)[:, None])
