import platform
import shutil
import subprocess
import sys
from functools import partial
from os import environ
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

from mssim_torch.kernels.ssim.formula import one_pass
from mssim_torch.runtime import steps
from tests.stand_in.metal import Metal
from tests.triton_version import HAS_TRITON

ROOT = Path(__file__).parent.parent
HASWELL = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+sse2,+sse4.2,+avx,+avx2,+fma,+f16c"}
on_x86_linux = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="needs Linux on x86"
)
NO_GPU = {"TRITON_INTERPRET": "0", "CUDA_VISIBLE_DEVICES": ""}
needs_driver = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("gcc"),
    reason="the stand-in driver needs gcc on Linux",
)


class Backend(NamedTuple):
    name: str
    dtype: torch.dtype
    device: str = "cpu"

    def put(self, *tensors):
        """On the backend's device, with float64 turned into its dtype."""
        return [
            t.to(self.device, self.dtype if t.dtype == torch.float64 else None) for t in tensors
        ]

    def bind(self, function, **options):
        moved = {k: self.put(v)[0] if torch.is_tensor(v) else v for k, v in options.items()}
        return partial(function, backend=self.name, **moved)

    @property
    def tolerance(self):
        return 1e-8 if self.dtype == torch.float64 else 1e-6


BACKENDS = [
    pytest.param(Backend(name, dtype), id=f"{name}-{dtype.itemsize * 8}")
    for name in ("eager", "numba")
    for dtype in (torch.float32, torch.float64)
]


HAS_GPU = torch.cuda.is_available()
ON_GPU = [pytest.mark.cuda, pytest.mark.skipif(not HAS_GPU, reason="no GPU")]
TRITON = [
    pytest.param(
        Backend("triton", torch.float32),
        id="triton-interpreted",
        marks=[
            pytest.mark.slow,
            pytest.mark.skipif(HAS_GPU or not HAS_TRITON, reason="not interpreting"),
        ],
    ),
    pytest.param(Backend("triton", torch.float32, "cuda"), id="triton-cuda", marks=ON_GPU),
]
needs_gpp = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64") or not shutil.which("g++"),
    reason="the stand-in for Metal needs g++ on Linux",
)
METAL = pytest.param(
    Backend("metal", torch.float32), id="metal", marks=[pytest.mark.slow, needs_gpp]
)
TRITON_DEVICE = "cuda" if HAS_GPU else "cpu"
EAGER_ON_GPU = pytest.param(Backend("eager", torch.float32, "cuda"), id="eager-cuda", marks=ON_GPU)


def hurry_the_interpreter(monkeypatch):
    """Spare it work that changes no result, and takes half its time."""
    from triton.runtime import interpreter

    # These checks are computed and then, outside Triton's debug mode, ignored.
    overflow = "triton.language.semantic.TritonSemantic.binary_op_sanitize_overflow_impl"
    monkeypatch.setattr(overflow, lambda *_: None, raising=False)

    # It redirects the language anew at each call of a device function. Once a launch is enough.
    redirect, launch, done = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def redirect_once(function):
        if function.__module__ in done:
            return None
        done.add(function.__module__)
        return redirect(function)

    monkeypatch.setattr(interpreter, "_patch_lang", redirect_once)
    monkeypatch.setattr(
        interpreter.GridExecutor, "__call__", lambda *a, **k: done.clear() or launch(*a, **k)
    )


@pytest.fixture(params=[*BACKENDS, *TRITON, METAL, EAGER_ON_GPU])
def backend(request, monkeypatch):
    if request.param == ("triton", torch.float32, "cpu"):
        # The first-use check would double the interpreter's time. It has tests of its own.
        monkeypatch.setattr("mssim_torch.runtime.gpu.verify._fault", lambda *_: None)
        monkeypatch.setattr("mssim_torch.runtime.gpu.verify.verdicts", {})
        hurry_the_interpreter(monkeypatch)
    if request.param.name != "metal":
        yield request.param
        return
    # Volumes go to plain torch, as under "auto".
    monkeypatch.setattr(one_pass, "auxiliary", True)
    monkeypatch.setattr("mssim_torch.runtime.gpu.verify._fault", lambda *_: None)
    with Metal().in_place_of_mps():
        yield request.param


@pytest.fixture(params=["eager", "numba"], scope="session")
def double_backend(request):
    """The name of each backend that computes in float64."""
    return request.param


@pytest.fixture(scope="session")
def python():
    """Run a fresh interpreter, which must succeed."""

    def run(*arguments, **variables):
        command = [sys.executable, *map(str, arguments)]
        env = {**environ, **variables}
        done = subprocess.run(
            command, env=env, cwd=ROOT, capture_output=True, text=True, timeout=600
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def torchrun(python):
    """Run two ranks on loopback."""
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    return partial(python, *launcher, CUDA_VISIBLE_DEVICES="", **loopback)


@pytest.fixture
def mssim():
    """Run the command in this process. It must end with `status` and without a traceback."""
    from typer.testing import CliRunner

    from mssim_torch.cli.app import app

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def after_each_cpu_pass(monkeypatch):
    """Give it a function, which then gets the operands and the result of every pass on Numba."""
    from mssim_torch.kernels.cpu import ssim

    def watch(see, prepare=ssim.prepare):
        def run_and_show(run, *operands):
            result = run(*operands)
            see(operands, result)
            return result

        monkeypatch.setattr(
            ssim, "prepare", lambda *a, **k: partial(run_and_show, prepare(*a, **k))
        )
        steps.forget()

    return watch
