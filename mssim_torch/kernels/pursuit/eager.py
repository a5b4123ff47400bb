"""The pursuit in plain torch, with a progressive Cholesky factor.

Row j of `basis` holds every atom's product with the j-th orthonormalised choice. Its entries at the
chosen atoms are the Cholesky factor, so each step updates all correlations without a solve.
"""

import torch
from torch import Tensor

from mssim_torch.kernels.pursuit.spec import Codes, Operands, Rule, rounding_error


def ssim_scaling(captured: Tensor, energy: Tensor, rule: Rule) -> Tensor:
    """β of Rehman et al., Eq. 31, in a form that is finite when nothing is captured."""
    if not rule.c2:
        return torch.ones_like(captured)
    goal = torch.maximum(energy - rule.noise, captured) + rule.c2
    return 2 * goal / (rule.c2 + (rule.c2**2 + 4 * captured * goal).sqrt())


def run(operands: Operands, rule: Rule) -> Codes:
    """All signals take each step together. Those that are done drop out of `rows`."""
    products, energies, gram = operands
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
