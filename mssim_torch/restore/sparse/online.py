"""Dictionary learning that updates all atoms at once, from a fresh batch in each round."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.kernels.pursuit import Rule
from mssim_torch.restore.images import Progress
from mssim_torch.restore.sparse.omp import encode

_MEMORY = 0.7  # of earlier rounds, which were coded with worse atoms
_INERTIA = 100.0  # as a squared coefficient; it keeps an unused atom where it is


def learn_online(
    batches: Sequence[Tensor], start: Tensor, rule: Rule, progress: Progress
) -> Tensor:
    """Least squares for the atoms, given the codes of signals with noise of σ 1."""
    dictionary = start
    atoms = len(start)
    usage = start.new_zeros(atoms, atoms)
    pull = torch.zeros_like(start)
    for done, signals in enumerate(batches, 1):
        if signals.is_cpu:
            signals = signals[signals.square().sum(1) > rule.tolerance]  # the others use no atom
        codes = encode(signals, dictionary, rule)
        dense = signals.new_zeros(len(signals), atoms)
        dense.scatter_add_(1, codes.atoms.long(), codes.coefficients)
        usage.addmm_(dense.T, dense, beta=_MEMORY)
        pull.addmm_(dense.T, signals, beta=_MEMORY)
        system = usage.clone()
        inertia = system.diagonal() * 1e-3 + _INERTIA
        system.diagonal().add_(inertia)
        goal = torch.addcmul(pull, inertia[:, None], dictionary)
        dictionary = F.normalize(torch.linalg.solve_ex(system, goal).result).contiguous()
        if progress:
            progress(done, len(batches))
    return dictionary
