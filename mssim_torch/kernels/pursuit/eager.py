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
    products, energies, gram = operands
    tiny = rounding_error(gram.dtype)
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
