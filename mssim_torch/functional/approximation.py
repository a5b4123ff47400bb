"""The best approximation in a basis under a Weberized L2 distance."""

import torch
from torch import Tensor

from mssim_torch.functional import checks
from mssim_torch.kernels.weber import slope, transform
from mssim_torch.runtime.modes import ordinary
from mssim_torch.runtime.tensors import has_float64, working_dtype

_MOST_STEPS = 200


@torch.no_grad()
def weber_approximation(
    target: Tensor, basis: Tensor, *, a: float = 1.0, floor: float | None = None
) -> Tensor:
    """The K coefficients that minimise the mean of (T(Σ ck·basis[k]) - T(target))²; no graph.

    T is that of `weber_distance`. Gauss-Newton steps in float64 lead from the least-squares
    solution to a local minimum. The basis, of shape `(K, *target.shape)`, need not be orthogonal.

    Args:
        target, a: the intensities to approximate, and as for `weber_distance`.
        floor: below it T follows its tangent. The default is a hundredth of the least value if the
            target is positive, and else 1/255 of its largest magnitude.

    Example:
        >>> weber_approximation(torch.tensor([1.0, 4.0]), torch.ones(1, 2))  # the geometric mean
        tensor([2.])
    """
    for name, tensor in (("target", target), ("basis", basis)):
        checks.real_tensor(name, tensor)
        if tensor.numel() == 0 or not _exact(tensor).isfinite().all():
            raise ValueError(
                f"{name} must be finite and not empty, got shape {tuple(tensor.shape)}"
            )
    if basis.shape[1:] != target.shape or basis.dim() == 0:
        raise ValueError(
            f"basis must have shape (K, *{tuple(target.shape)}), got {tuple(basis.shape)}"
        )
    checks.same_device("basis", basis, target)
    a = checks.number("a", a, zero=True)
    values = _exact(target).flatten()
    atoms = _exact(basis).reshape(len(basis), -1)
    if floor is None:
        floor = float(values.min() / 100 if values.min() > 0 else values.abs().max() / 255) or 1.0
    floor = checks.number("floor", floor)
    goal = transform(values, a, floor)

    def error(coefficients: Tensor) -> Tensor:
        return goal - transform(coefficients @ atoms, a, floor)

    # Linearising about the target gives a start that stays positive where least squares may not.
    relative = slope(values, a, floor)
    starts = _least_squares(atoms, values), _least_squares(atoms * relative, values * relative)
    best = min(starts, key=lambda start: float(error(start).norm()))
    for _ in range(_MOST_STEPS):
        residual = error(best)
        step = _least_squares(atoms * slope(best @ atoms, a, floor), residual)
        while not error(best + step).norm() <= residual.norm() and step.norm() > 1e-9 * best.norm():
            step /= 2
        if not step.norm() > 1e-9 * best.norm():
            break
        best = best + step
    return best.to(working_dtype(target, basis)).to(target.device)


def _exact(tensor: Tensor) -> Tensor:
    """In float64, and so on the CPU if its device has none."""
    return ordinary(tensor if has_float64(tensor.device) else tensor.cpu()).double()


def _least_squares(rows: Tensor, goal: Tensor) -> Tensor:
    """The combination of `rows` nearest to `goal`. Rows may be dependent, and of any lengths."""
    gram = rows @ rows.T
    scale = gram.diagonal().clamp_min(1e-300).rsqrt()
    solution: Tensor = torch.linalg.pinv(gram * scale * scale[:, None], hermitian=True) @ (
        rows @ goal * scale
    )
    return solution * scale
