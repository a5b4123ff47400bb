"""Which windows lie wholly inside a mask."""

import torch
from torch import Tensor

from mssim_torch.runtime.operations import operation
from mssim_torch.window import Window, whole_windows


@operation(triton="gpu.erosion", auxiliary=True)
def window_weights(mask: Tensor, weight: Tensor | None, *, window: Window, backend: str) -> Tensor:
    """Each window's `weight`, or True, and 0 where it holds a False pixel.

    Both have the axes `(N, C, *spatial)`. Those of length 1 broadcast.
    """
    whole = whole_windows(mask, window)
    return whole if weight is None else torch.where(whole, weight, 0)
