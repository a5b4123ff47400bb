"""Orthogonal matching pursuit with the MSE or the SSIM rule (Algorithm 1)."""

import numpy as np
import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.kernels.pursuit import Codes, Rule, pursue
from mssim_torch.restore.images import full_precision
from mssim_torch.runtime.host import on_cpu_if_need_be
from mssim_torch.runtime.modes import is_plain, ordinary
from mssim_torch.runtime.tensors import working_dtype

NOISE_GAIN = 1.15  # Elad and Aharon's
_PRODUCTS_AT_ONCE = 2**21  # of signals and atoms: 8 MB, which a CPU's last cache holds
_PRODUCTS_AT_ONCE_ON_DEVICES = 2**26  # where few launches matter more


@on_cpu_if_need_be
@full_precision
def omp(
    signals: Tensor,
    dictionary: Tensor,
    *,
    max_atoms: int | None = None,
    tolerance: float | None = None,
    criterion: str = "mse",
    noise_std: float = 0.0,
    data_range: float = 1.0,
    backend: str = "auto",
) -> Tensor:
    """Sparse coefficients `(..., K)` such that `coefficients @ dictionary` approximates `signals`.

    Args:
        signals: `(..., n)`.
        dictionary: `(K, n)`, an atom in each row. Atoms may have any length.
        max_atoms: the most for one signal; min(n, K) by default.
        tolerance: stop at this sum of squared errors. The default is n·(1.15·`noise_std`)².
        criterion: "mse" gives least-squares coefficients. "ssim" scales them to maximise the SSIM
            of signals and atoms that have mean 0, and tests the scaled error.
        noise_std: also keeps the SSIM rule from restoring the noise's share of the contrast.
        data_range: sets SSIM's constant.
        backend: "auto", "eager", "numba", "triton" or "metal".

    Example:
        >>> omp(torch.tensor([3.0, 0.1, -2.0]), torch.eye(3), max_atoms=2)
        tensor([ 3.,  0., -2.])
    """
    rows, atoms = checked_rows(signals, dictionary)
    rule = make_rule(
        atoms.shape,
        max_atoms=max_atoms,
        tolerance=tolerance,
        criterion=criterion,
        noise_std=noise_std,
        data_range=data_range,
        backend=backend,
    )
    lengths = atoms.norm(dim=1)
    lengths = lengths.where(lengths > 0, 1)
    codes = encode(rows, atoms / lengths[:, None], rule)
    longest = int(codes.coefficients.any(0).sum())
    chosen = codes.atoms[:, :longest].long()
    values = codes.coefficients[:, :longest]
    dense = _zeros(rows, len(atoms)).scatter_add_(1, chosen, values / lengths[chosen])
    return dense.reshape(*signals.shape[:-1], len(atoms))


def _zeros(rows: Tensor, columns: int) -> Tensor:
    # NumPy's are on huge pages, which fault in several times as fast.
    if rows.is_cpu and is_plain(rows):
        return torch.from_numpy(np.zeros((len(rows), columns), rows.numpy().dtype))
    return rows.new_zeros(len(rows), columns)


def checked_rows(signals: Tensor, dictionary: Tensor) -> tuple[Tensor, Tensor]:
    """Both as matrices of the working dtype."""
    checks.real_tensor("signals", signals)
    checks.real_tensor("dictionary", dictionary)
    if (
        dictionary.dim() != 2
        or dictionary.numel() == 0
        or signals.shape[-1:] != dictionary.shape[1:]
    ):
        raise ValueError(
            f"signals must be (..., n) and dictionary (K, n), got {tuple(signals.shape)} and "
            f"{tuple(dictionary.shape)}"
        )
    checks.same_device("dictionary", dictionary, signals)
    dtype = working_dtype(signals, dictionary)
    rows = ordinary(signals.detach()).reshape(-1, signals.shape[-1]).to(dtype)
    atoms = ordinary(dictionary.detach()).to(dtype)
    checks.finite("signals", rows)
    checks.finite("dictionary", atoms)
    return rows, atoms


def make_rule(
    shape: torch.Size,
    *,
    max_atoms: int | None,
    tolerance: float | None = None,
    criterion: str = "mse",
    noise_std: float = 0.0,
    data_range: float = 1.0,
    backend: str,
) -> Rule:
    """Check the options, and turn them into the pursuit's rule for a dictionary of `shape`."""
    checks.one_of("criterion", criterion, ("mse", "ssim"))
    size = shape[1]
    variance = checks.number("noise_std", noise_std, zero=True) ** 2
    tolerance = size * NOISE_GAIN**2 * variance if tolerance is None else tolerance
    c2 = (0.03 * checks.number("data_range", data_range)) ** 2
    return Rule(
        tolerance=checks.number("tolerance", tolerance, zero=True),
        most_atoms=min(
            *shape, size if max_atoms is None else checks.integer("max_atoms", max_atoms)
        ),
        c2=(size - 1) * c2 if criterion == "ssim" else 0.0,
        noise=(size - 1) * variance,
        backend=checks.backend(backend),
    )


def encode(signals: Tensor, unit_atoms: Tensor, rule: Rule) -> Codes:
    """Code the rows of `signals`, a cache-sized chunk at a time."""
    gram = unit_atoms @ unit_atoms.T
    energies = torch.linalg.vector_norm(signals, dim=1).square_()
    if not signals.is_cpu:  # picking out the signals that need an atom would wait on the device
        size = max(_PRODUCTS_AT_ONCE_ON_DEVICES // len(gram), 1)
        chunks = zip(signals.split(size), energies.split(size), strict=True)
        found = [
            pursue(chunk @ unit_atoms.T, own, gram, rule=rule, backend=rule.backend)
            for chunk, own in chunks
        ]
        return found[0] if len(found) == 1 else Codes(*map(torch.cat, zip(*found, strict=True)))
    shape = len(signals), rule.most_atoms
    codes = Codes(signals.new_zeros(shape, dtype=torch.int32), signals.new_zeros(shape))
    needy = (energies > rule.tolerance).nonzero()[:, 0]
    for rows in needy.split(max(_PRODUCTS_AT_ONCE // len(gram), 1)):
        some = pursue(
            signals.index_select(0, rows) @ unit_atoms.T,
            energies[rows],
            gram,
            rule=rule,
            backend=rule.backend,
        )
        for whole, part in zip(codes, some, strict=True):
            whole.index_copy_(0, rows, part)
    return codes
