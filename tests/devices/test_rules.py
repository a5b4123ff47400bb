"""Every public function keeps the rules of MPS and of CUDA, and gives what it does on the CPU."""

import ast
import importlib
import re
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F

from tests.conftest import ROOT
from tests.devices import calls
from tests.devices.calls import CALLS, SPARSE
from tests.released.record import PUBLIC_MODULES
from tests.stand_in.device import DEVICE, stand_in
from tests.stand_in.rules import Cuda, Mps

OLDEST_MPS = Mps("2.6")
RULES = {"mps": OLDEST_MPS, "cuda": Cuda()}
# They take arrays or files, and no tensor.
WITHOUT_TENSORS = {"calculate_ssim", "structural_similarity", "Restoration"}
RESTORING = ("noise_estimates", "total_variation_denoising", "total_variation_restoring")


def results_on(rules, call):
    with stand_in(triton=False, rules=rules):
        return [each.cpu() for each in call(lambda tensor: tensor.to(DEVICE))]


def assert_as_on_the_cpu(rules, call, tolerance):
    expected = list(call(torch.clone))
    for number, (got, want) in enumerate(zip(results_on(rules, call), expected, strict=True)):
        assert got.shape == want.shape, number
        got, want = got.double(), want.double()
        assert (got - want).norm() <= tolerance * want.norm() + 1e-9, number


@pytest.mark.parametrize("device", RULES)
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in RESTORING)) for n in CALLS]
)
def test_losses_and_total_variation(name, device):
    # Without float64, contrast and structure apart have fewer digits.
    assert_as_on_the_cpu(RULES[device], CALLS[name], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SPARSE)
@pytest.mark.parametrize(
    ("rules", "backend", "tolerance"),
    # Rounding can tip a restorer's choices. On MPS, "auto" makes them on the CPU.
    [(OLDEST_MPS, "auto", 1e-6), (Mps(), "eager", 2e-2), (Cuda(), "auto", 2e-2)],
    ids=["mps", "mps in plain torch", "cuda"],
)
def test_sparse_restorers(name, rules, backend, tolerance):
    if backend == "eager" and torch.__version__ < "2.10":
        pytest.skip("MPS lacks their operators in this torch")
    assert_as_on_the_cpu(rules, partial(SPARSE[name], backend=backend), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["every_reduction", "weber", "total_variation_denoising"])
def test_the_cpu_in_deterministic_mode(name):
    """There torch fills new memory with NaN, so nothing may be read before it is written."""
    expected = list(CALLS[name](torch.clone))
    torch.use_deterministic_algorithms(True)
    try:
        got = list(CALLS[name](torch.clone))
    finally:
        torch.use_deterministic_algorithms(False)
    torch.testing.assert_close(got, expected)


@pytest.mark.parametrize(
    ("rules", "call"),
    [
        (OLDEST_MPS, lambda x: F.pad(x[None], (1, 1))),
        (OLDEST_MPS, lambda x: F.avg_pool3d(x, 1)),
        (OLDEST_MPS, lambda x: x.double()),
        (Mps(), lambda x: torch.linalg.eig(x)),
        (Cuda(), lambda x: x.median(1)),
        (Cuda(), lambda x: x.flatten().index_add_(0, x.flatten().long(), x.flatten().clone())),
    ],
)
def test_the_rules_are_enforced(rules, call):
    with pytest.raises(Exception, match=r"corrupt|not implemented|float64|deterministic"):
        results_on(rules, lambda put: [call(put(torch.rand(1, 1, 3, 3)))])


def test_every_public_name_is_called():
    words = set(re.findall(r"\w+", Path(calls.__file__).read_text(encoding="utf-8")))
    for module in set(PUBLIC_MODULES) - {"mssim_torch.evaluate"}:
        assert set(importlib.import_module(module).__all__) - WITHOUT_TENSORS <= words


# Functions with statements that the calls do not reach, by the reason why no device meets those.
OFF_THE_DEVICE = {
    "they are for tensors on the CPU": (
        "ksvd.learn_online",
        "omp._zeros",
        "problem._warn_if_one_per_image",
        "problem.for_pyramid",
    ),
    "they run at import": ("calls.__init__", "images.full_precision"),
    "they only word an error or a warning": (
        "looks.at_units",
        "memory._own_unless_given",
        "problem._check_size",
        "problem.check_depth",
        "units._check_not_bounds",
    ),
    "they handle numbers, NumPy's arrays, or blocks that were copied to the CPU": (
        "blur_kernel.mended",
        "checks.is_sequence",
        "colour.luma",
        "estimate._lowered_for_texture",
        "estimate._without_glare",
        "operators._as_tensor",
        "options._make_plan",
        "whitening._stabilisers",
    ),
    "they only repeat what a first call does": ("calls.again",),
    "only a tracer takes them": ("components._parted", "units.given_range"),
    "the stand-in's tensors cannot be of a user's subclass": ("images.like_original",),
    "they need a kernel, or CUDA's own autocast": ("images.run",),
}
EXCUSED = {name for names in OFF_THE_DEVICE.values() for name in names}


def does_nothing_to_a_tensor(statement):
    if isinstance(statement, ast.Return):
        return isinstance(statement.value, ast.Name | ast.Constant | None)
    is_jump = isinstance(statement, ast.Pass | ast.Break)
    return is_jump or ast.unparse(statement).startswith("warn_the_caller(")


def statements_in_functions(path):
    """For each line that starts one: its function's name. Those that only complain are left out."""
    found = {}
    for function in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        for node in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
            for block in (getattr(node, "body", None), getattr(node, "orelse", None)):
                if isinstance(block, list) and block and not isinstance(block[-1], ast.Raise):
                    acting = [each for each in block if not does_nothing_to_a_tensor(each)]
                    found |= {statement.lineno: function.name for statement in acting}
    return found


@pytest.mark.slow
def test_the_calls_reach_every_line_that_can_touch_a_devices_tensor():
    from coverage import Coverage

    folders = [ROOT / "mssim_torch" / name for name in ("functional", "restore")]
    coverage = Coverage(data_file=None, include=[f"{folder}/*" for folder in folders])
    sparse = [partial(call, backend="eager") for call in SPARSE.values()]
    for module in [each for name, each in sys.modules.items() if "mssim_torch.restore" in name]:
        for function in vars(module).values():  # or what an earlier test has run would be skipped
            getattr(function, "cache_clear", lambda: None)()
    # Backward would run on a thread of torch's own, which nothing traces.
    with torch.autograd.set_multithreading_enabled(False), coverage.collect():
        for call in (*CALLS.values(), *sparse):
            results_on(Cuda(), call)
    missed = []
    for path in sorted(path for folder in folders for path in folder.rglob("*.py")):
        functions = statements_in_functions(path)
        lines = path.read_text(encoding="utf-8").splitlines()
        for line in coverage.analysis2(str(path))[3]:
            if line in functions and f"{path.stem}.{functions[line]}" not in EXCUSED:
                missed.append(f"{path.stem}.{functions[line]}:{line}: {lines[line - 1].strip()}")
    assert not missed, "\n".join(missed)
