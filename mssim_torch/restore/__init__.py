"""Denoising, deblurring, inpainting and upscaling that optimise SSIM."""

from mssim_torch.restore.denoise import TVDenoiser, denoise_tv
from mssim_torch.restore.noise.estimate import estimate_noise_model
from mssim_torch.restore.noise.model import NoiseModel, SensorNoise
from mssim_torch.restore.noise.white import estimate_noise
from mssim_torch.restore.operators import Blur, Downsample
from mssim_torch.restore.sparse.deblur import deblur_sparse
from mssim_torch.restore.sparse.denoise import denoise_sparse
from mssim_torch.restore.sparse.dictionary_file import Dictionaries
from mssim_torch.restore.sparse.inpaint import inpaint_sparse
from mssim_torch.restore.sparse.ksvd import ksvd
from mssim_torch.restore.sparse.omp import omp
from mssim_torch.restore.sparse.training import train_dictionaries
from mssim_torch.restore.sparse.upscale import upscale_sparse
from mssim_torch.restore.tv import Restoration, restore_tv

__all__ = [
    "Blur",
    "Dictionaries",
    "Downsample",
    "NoiseModel",
    "Restoration",
    "SensorNoise",
    "TVDenoiser",
    "deblur_sparse",
    "denoise_sparse",
    "denoise_tv",
    "estimate_noise",
    "estimate_noise_model",
    "inpaint_sparse",
    "ksvd",
    "omp",
    "restore_tv",
    "train_dictionaries",
    "upscale_sparse",
]
