"""Gaussian blurs, for the local statistics that restorers steer by."""

from torch import Tensor

from mssim_torch.kernels.filters import blur
from mssim_torch.runtime.operations import operation
from mssim_torch.window import Taps, Window, gaussian_size, gaussian_taps, pad, rounded_taps


def smooth(images: Tensor, sigma: float, backend: str) -> Tensor:
    """A Gaussian blur of `(N, C, H, W)` or `(N, C, D, H, W)` that repeats the border."""
    taps = tuple(rounded_taps(gaussian_taps(gaussian_size(sigma), sigma), images.dtype))
    if images.dim() == 4:
        return _blurred(images, down=taps, across=taps, backend=backend)
    slices = smooth(images.flatten(1, 2), sigma, backend).reshape(images.shape)
    # With each slice as one long row, the blur across slices is one down the columns.
    rows = _blurred(slices.flatten(3), down=taps, across=(1.0,), backend=backend)
    return rows.reshape(images.shape)


@operation(numba="cpu.smoothing", triton="gpu.smoothing", auxiliary=True)
def _blurred(images: Tensor, *, down: Taps, across: Taps, backend: str) -> Tensor:
    """`(N, C, H, W)` in float32 or float64, with an odd number of taps along each axis."""
    window = Window((down, across), "replicate")
    return blur(pad(images, window), window)
