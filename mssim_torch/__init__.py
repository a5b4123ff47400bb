"""Fast, accurate SSIM losses for PyTorch, with closed-form gradients on fused kernels."""

from mssim_torch._help_only import only_shows_help as _only_shows_help

# Not on first use: `import mssim_torch` must register the operator of exported programs.
if not _only_shows_help():
    from mssim_torch.functional.approximation import weber_approximation
    from mssim_torch.functional.colour import luma
    from mssim_torch.functional.components import ssim_components
    from mssim_torch.functional.multiscale import ms_ssim
    from mssim_torch.functional.pooled import pooling_weights, ssim_cos, ssim_rho
    from mssim_torch.functional.ssim import ssim, ssim_map, ssim_value_and_grad
    from mssim_torch.functional.wavelet import cw_ssim
    from mssim_torch.functional.weber import weber_distance
    from mssim_torch.losses.ssim import (
        CWSSIMLoss,
        L1MSSSIMLoss,
        L1SSIMLoss,
        MSSSIMLoss,
        SSIMCosLoss,
        SSIMLoss,
        SSIMRhoLoss,
    )
    from mssim_torch.losses.weber import WeberLoss, WeberRatioLoss

__version__ = "0.3.0"

__all__ = [
    "CWSSIMLoss",
    "L1MSSSIMLoss",
    "L1SSIMLoss",
    "MSSSIMLoss",
    "SSIMCosLoss",
    "SSIMLoss",
    "SSIMRhoLoss",
    "WeberLoss",
    "WeberRatioLoss",
    "cw_ssim",
    "luma",
    "ms_ssim",
    "pooling_weights",
    "ssim",
    "ssim_components",
    "ssim_cos",
    "ssim_map",
    "ssim_rho",
    "ssim_value_and_grad",
    "weber_approximation",
    "weber_distance",
]
