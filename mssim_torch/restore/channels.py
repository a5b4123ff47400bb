"""Linear combinations of an image's channels."""

import torch
from torch import Tensor

from mssim_torch.restore.patches import dct_matrix


def opponent_axes(channels: int) -> Tensor:
    """An orthogonal matrix that gives brightness first, and then colour differences."""
    return dct_matrix(channels, torch.empty((), dtype=torch.float64, device="cpu"))


def mixed(matrix: Tensor, planes: Tensor) -> Tensor:
    """A plane for each row of a matrix on the CPU, from `(C, ...)` planes."""
    if len(matrix) == len(planes):
        scale = float(matrix[0, 0])
        if (matrix - scale * torch.eye(len(matrix), device="cpu")).abs().max() <= 1e-9 * abs(scale):
            return planes * scale
    # A product of matrices could be rounded to TF32, which is coarser than faint noise.
    per_channel = matrix.contiguous().to(planes.dtype).to(planes.device)
    columns = per_channel.view(*matrix.shape, *[1] * (planes.dim() - 1)).unbind(1)
    result = columns[0] * planes[0]
    for column, plane in zip(columns[1:], planes[1:], strict=True):
        result.addcmul_(column, plane)
    return result
