"""How the command deblurs with `restore_tv`, which is told a level of white noise and no model."""

from torch import Tensor

from mssim_torch.restore.images import Progress, as_batch
from mssim_torch.restore.noise.blurred import expected_spectrum
from mssim_torch.restore.noise.model import NoiseModel
from mssim_torch.restore.noise.spectrum import felt_covariance
from mssim_torch.restore.operators import Blur
from mssim_torch.restore.scaling import jobs_of
from mssim_torch.restore.tv import restore_tv

_COARSENESS = 0.8  # the scale at which noise is felt, in halvings
_ITERATIONS = 80
_MOST_NOISE = 10.0  # beyond this, TV has long flattened the image


def deblur_tv(
    image: Tensor,
    blur: Blur,
    model: NoiseModel,
    is_stated: bool = False,
    strength: float = 1.0,
    progress: Progress = None,
) -> Tensor:
    """For a `(C, H, W)` image in 0-1. `is_stated` says that the model is no estimate."""
    (job,) = jobs_of(as_batch("image", image), None, model, True, 1, None)
    spectrum = expected_spectrum(job.image, model, job.contrast(), is_stated)
    level = float(felt_covariance(spectrum, _COARSENESS).diagonal().mean().sqrt())
    return restore_tv(
        job.image,
        operator=blur,
        noise_std=min(strength * level, _MOST_NOISE),
        max_iterations=_ITERATIONS,
        tolerance=1e-4,
        data_range=1,
        progress=progress,
    ).image
