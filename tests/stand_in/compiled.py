"""Every GPU kernel's compiled code, through the real launch path, against float64.

python -m tests.stand_in.compiled [case ...]
"""

import sys
import warnings

import torch

from mssim_torch.check.accuracy import exact_results, relative_error, results
from mssim_torch.check.cases import kernel_cases
from tests.stand_in.driver import Driver

KERNELS = {
    *("sweep", "spread_slices", "_add_up", "_finish", "_reduce", "_erode", "_halve"),
    *("_describe_blocks", "_correlate", "_sum_errors"),
    *("_bound_steps", "_dual_pass", "_primal_pass", "_smooth_along", "_code_signals"),
}
# A repeated launch takes a shorter way. These cases have every kernel that can be repeated.
REPEATED = {"step", "even window", "volume", "rho", "weber"}
CPU = torch.device("cpu")


def main(names):
    driver, cases = Driver(), kernel_cases()
    warnings.filterwarnings("error", 'backend ".*" is unavailable')
    for name in names or cases:
        case = cases[name]
        if name in REPEATED:
            results(case._replace(images=[t.flip(2) for t in case.images]), "triton", CPU)
        got = results(case, "triton", CPU)
        errors = list(map(relative_error, got, exact_results(case)))
        print(f"{name:30}", *(f"{error:.0e}" for error in errors), flush=True)
        for ours, error in zip(got, errors, strict=True):
            assert error < max(2e-5, torch.finfo(ours.dtype).eps / 2), name
    assert names or set(driver.launched) == KERNELS, set(driver.launched)


if __name__ == "__main__":
    main(sys.argv[1:])
