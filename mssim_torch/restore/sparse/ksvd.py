"""Dictionary learning by K-SVD (Aharon, Elad and Bruckstein 2006)."""

import itertools
import math
from collections.abc import Sequence
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.kernels.pursuit import Rule
from mssim_torch.restore.images import Progress, full_precision
from mssim_torch.restore.patches import shuffled
from mssim_torch.restore.sparse.omp import checked_rows, encode, make_rule
from mssim_torch.runtime.host import on_cpu_if_need_be

_TWINS = 0.99  # the correlation above which two atoms count as one


@on_cpu_if_need_be
@full_precision
def ksvd(
    signals: Tensor,
    atoms: int = 256,
    *,
    iterations: int = 10,
    max_atoms: int | None = None,
    tolerance: float | None = None,
    noise_std: float = 0.0,
    seed: int = 0,
    progress: Progress = None,
    backend: str = "auto",
) -> Tensor:
    """A dictionary of shape `(atoms, n)` with unit rows, in which `signals` `(..., n)` are sparse.

    It starts from the overcomplete DCT, 2-D if n is a square, and alternates `omp` with a rank-one
    update of each atom. An atom that goes unused or repeats another is replaced by the error of a
    signal drawn from the worst coded.

    Args:
        iterations, seed: the rounds, and what draws those signals.
        max_atoms, tolerance, noise_std: as for `omp`. With none of them, `max_atoms` is n / 10.
        progress, backend: as for `denoise_tv`.

    Example:
        >>> ksvd(torch.randn(500, 16), 32, iterations=2).shape
        torch.Size([32, 16])
    """
    checks.real_tensor("signals", signals)
    if signals.dim() < 2 or signals.numel() == 0:
        raise ValueError(f"signals must be (..., n) and not empty, got {tuple(signals.shape)}")
    size = signals.shape[-1]
    start = overcomplete_dct(size, checks.integer("atoms", atoms)).to(signals.device)
    rows, start = checked_rows(signals, start)
    if max_atoms is None and tolerance is None and not noise_std:
        max_atoms = max(size // 10, 1)
    rule = make_rule(
        start.shape, max_atoms=max_atoms, tolerance=tolerance, noise_std=noise_std, backend=backend
    )
    generator = torch.Generator().manual_seed(checks.integer("seed", seed, 0))
    return learn(
        rows, start, rule, checks.integer("iterations", iterations, 0), generator, progress
    )


def overcomplete_dct(size: int, atoms: int, dims: int = 2) -> Tensor:
    """For squares or cubes of `size` values. If there are none of that size, it has one axis."""
    length = round(size ** (1 / dims))
    if length**dims != size:
        return overcomplete_dct(size, atoms, dims=1)
    count = next(count for count in itertools.count(1) if count**dims >= atoms)
    frequencies, places = (torch.arange(each, device="cpu") for each in (count, length))
    waves = torch.cos(frequencies[:, None] * places * (math.pi / count))
    waves[1:] -= waves[1:].mean(1, keepdim=True) * (length > 1)
    return F.normalize(reduce(torch.kron, [waves] * dims)[:atoms])


def learn(
    signals: Tensor,
    start: Tensor,
    rule: Rule,
    iterations: int,
    generator: torch.Generator,
    progress: Progress = None,
) -> Tensor:
    """In turn, code the signals and refit each atom to the errors of those that use it."""
    dictionary = F.normalize(start)
    signals = signals[signals.square().sum(1) > rule.tolerance]  # the others use no atom
    for iteration in range(iterations if len(signals) else 0):
        codes = encode(signals, dictionary, rule)
        errors = signals - codes.decode(dictionary)
        used = codes.coefficients != 0
        chosen, order = codes.atoms[used].sort(stable=True)
        counts = chosen.bincount(minlength=len(dictionary))
        users, weights = (
            t[order].split(counts.tolist())
            for t in (used.nonzero()[:, 0], codes.coefficients[used])
        )
        for atom, rows, weight in zip(dictionary, users, weights, strict=True):
            if len(rows):
                # One step of the power method in place of the SVD (Rubinstein et al. 2008).
                without = errors.index_select(0, rows).addr_(weight, atom)
                direction = weight @ without
                torch.div(direction, direction.norm().clamp_min(1e-30), out=atom)
                errors.index_copy_(0, rows, without.addr_(without @ atom, atom, alpha=-1))
        dead = (counts == 0) | ((dictionary @ dictionary.T).triu(1).abs().amax(0) > _TWINS)
        _revive(dictionary, dead.nonzero()[:, 0], errors, generator)
        if progress:
            progress(iteration + 1, iterations)
    return dictionary


def _revive(dictionary: Tensor, dead: Tensor, errors: Tensor, generator: torch.Generator) -> None:
    sizes, worst = errors.norm(dim=1).topk(min(4 * len(dead), len(errors)))
    worst = worst[sizes > 0]
    drawn = worst[shuffled(len(worst), generator)[: len(dead)].to(worst.device)]
    dictionary[dead[: len(drawn)]] = errors[drawn] / errors[drawn].norm(dim=1, keepdim=True)


# Dictionary learning that updates all atoms at once, from a fresh batch in each round.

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
