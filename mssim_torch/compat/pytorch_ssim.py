"""The calls of `pytorch_ssim`, and `ssim` of Gaussian splatting's `loss_utils`."""

from functools import partial

from torch import Tensor, nn

from mssim_torch.compat._leniency import check_axes
from mssim_torch.functional import checks
from mssim_torch.functional.calls import PlannedCall, Prepared
from mssim_torch.functional.objective import prepared_loss
from mssim_torch.functional.options import Objective, Options
from mssim_torch.functional.problem import Problem, prepare
from mssim_torch.kernels.ssim.formula import one_pass
from mssim_torch.runtime.modes import unscripted
from mssim_torch.window import Window, gaussian_taps

__all__ = ["SSIM", "ssim"]

_SIGMA = 1.5


def ssim(img1: Tensor, img2: Tensor, window_size: int = 11, size_average: bool = True) -> Tensor:
    """Mean SSIM of images in 0-1 over a border of zeros, or each image's."""
    return _ssim(img1, img2, window_size=window_size, size_average=size_average)


@PlannedCall
def _ssim(x: Tensor, y: Tensor, *, window_size: int, size_average: bool) -> Prepared:
    checks.pair(x, y)
    check_axes("img1", x, "C,H,W", "N,C,H,W")
    problem = prepare(
        x, y, Options(data_range=1.0, window_size=window_size, sigma=_SIGMA, padding="zeros")
    )
    if checks.integer("window_size", window_size) % 2:
        return prepared_loss(problem, Objective("mean" if size_average else "none", is_score=True))
    return Prepared(problem, partial(_with_an_even_window, window_size, size_average))


def _with_an_even_window(window_size: int, size_average: bool, problem: Problem) -> Tensor:
    """The peer's even window is an odd one less its last tap. The kernels need symmetry."""
    bell = gaussian_taps(window_size + 1, _SIGMA)[:-1]
    taps = tuple([tap / sum(bell) for tap in bell])
    plan = problem.plan.but(window=Window((taps, taps), "zeros"), output="map")
    values = one_pass.body(*problem.but(weight=None).operands(), plan=plan).value
    return values.mean() if size_average else values.flatten(1).mean(1)


class SSIM(nn.Module):
    """`ssim` as a module."""

    def __init__(self, window_size: int = 11, size_average: bool = True) -> None:
        super().__init__()
        self.window_size, self.size_average = window_size, size_average

    @unscripted
    def forward(self, img1: Tensor, img2: Tensor) -> Tensor:
        return ssim(img1, img2, self.window_size, self.size_average)
