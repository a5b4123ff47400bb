"""`python -m mssim_torch.check` on the CPU: its report, and that it notices what is wrong."""

import getpass
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode

from mssim_torch.check import accuracy, cases, command, speed, trials
from mssim_torch.check.report import quoted
from tests.conftest import ROOT
from tests.stand_in.device import DEVICE, OnDevice, stand_in

CPU = torch.device("cpu")


@pytest.fixture
def brief(monkeypatch):
    """A check of two cases, no trial and one small size."""
    few = {name: cases.kernel_cases()[name] for name in ("step", "weber")}
    monkeypatch.setattr(accuracy, "all_cases", lambda: few)
    monkeypatch.setattr(trials, "TRIALS", {"graph capture": None})
    monkeypatch.setattr(speed, "SHAPES", [(1, 3, 40, 50)])
    monkeypatch.setattr("mssim_torch.check.timing._TURN", 0)
    monkeypatch.setattr(command, "_CACHES", ())


def test_the_report(brief, mssim):
    result = mssim("check", "--device", "cpu")
    assert result.stdout.startswith("# mssim_torch on cpu\n\n## System")
    assert result.stdout.endswith("**Everything passed.**\n")
    for part in (
        torch.__version__.partition("+")[0],
        "| weber | ",
        "| pytorch-msssim | ",
        "backend=",
    ):
        assert part in result.stdout
    assert "accuracy 2/2: weber" in result.stderr


@pytest.mark.parametrize("fault", ["value", "gradient", "NaN", "second call", "error"])
def test_a_kernel_that_is_wrong_on_purpose(brief, after_each_cpu_pass, capsys, fault):
    calls = []

    def spoilt(_, result):
        calls.append(None)
        if fault == "error":
            raise OSError(f"cannot write {Path.home() / 'my files' / 'kernel.so'}")
        if fault == "value" or (fault == "second call" and len(calls) == 2):
            result.value.mul_(1.001)
        elif fault != "second call":
            result.grad_x[..., -1, 20, 30] *= torch.nan if fault == "NaN" else -1

    after_each_cpu_pass(spoilt)
    assert command.main(["--device", "cpu"]) == 1
    report = capsys.readouterr().out
    assert "**Failed:**\n\n- step, on numba: " in report
    assert report.count("\n- ") == 1
    assert "kernel.so" not in report


def test_a_device_that_breaks_for_good_still_gets_a_report(brief, monkeypatch, capsys):
    """As CUDA does after an illegal address."""
    launched, printed_by_then = [], []

    class Broken(TorchFunctionMode):
        def __torch_function__(self, function, _, arguments=(), keywords=None):
            if launched and any(isinstance(each, OnDevice) for each in arguments):
                raise RuntimeError("CUDA error: an illegal memory access was encountered")
            return function(*arguments, **keywords or {})

    def fatal(*arguments):
        printed_by_then.append(capsys.readouterr().out)
        launched.append(True)
        return outcome(*arguments)

    outcome = accuracy.outcome
    monkeypatch.setattr(accuracy, "outcome", fatal)
    monkeypatch.setattr("mssim_torch.check.scenes.ordinary", lambda _: 1 / 0)
    with stand_in(triton=False), Broken():
        assert command.run(DEVICE) == 1
    report = "".join(printed_by_then) + capsys.readouterr().out
    assert "## System" in printed_by_then[0]
    assert "| step | **failed** | **failed** |" in report
    assert "- step, on eager: `RuntimeError: CUDA error: an illegal memory access" in report
    assert "- checking the speed ended with" in report


@pytest.mark.parametrize(
    "private",
    [
        "/srv/lab7/run.py",
        r"C:\Users\lab7\run.py",
        r"'D:\\lab7\\run.py'",
        "--include=lab7/run.py",
        "(~/lab7/run.py)",
    ],
)
def test_an_error_keeps_no_path(private):
    text = quoted(OSError(f"cannot open {private} here"))
    assert "lab7" not in text
    assert text.startswith("`OSError: cannot open ")
    assert text.endswith(" here`")


def test_an_error_keeps_no_name_and_stays_text(monkeypatch):
    monkeypatch.setattr(getpass, "getuser", lambda: "lab7")
    monkeypatch.setattr(os, "getcwd", lambda: "/data/lab 8")
    text = quoted("torchinductor_lab7 of Lab7 in /data/lab 8/x `|\x1b[2J")
    assert "lab" not in text.lower()
    assert not set(text[1:-1]) & set("`|\x1b")


def test_a_trial_that_crashes_is_reported(monkeypatch):
    run = subprocess.run
    crash = [sys.executable, "-c", "import os; print('so far'); os._exit(70)", "-u"]
    monkeypatch.setattr(subprocess, "run", lambda _, **options: run(crash, **options))
    (failure,) = trials.check(CPU).failures
    assert failure.startswith("two threads: it ended with status 70")


def test_a_result_that_does_not_repeat_is_noticed(monkeypatch, after_each_cpu_pass):
    monkeypatch.setattr(trials, "SHAPE", (1, 1, 20, 30))
    monkeypatch.setattr(trials, "STEPS", 10)
    trials.two_streams(CPU)
    calls = []

    def once_off_by_a_bit(_, result):
        calls.append(None)
        result.grad_x[0, 0, 9, 9] *= 1 + 2**-22 * (len(calls) == 7)

    after_each_cpu_pass(once_off_by_a_bit)
    with pytest.raises(trials.WrongResultError, match="1 results of 10 steps"):
        trials.two_streams(CPU)


@pytest.mark.parametrize(
    ("numba", "advice"), [(1.0, 'Pass `backend="numba"`.** It is 4.0'), (3.9, "Keep")]
)
def test_the_advice(numba, advice):
    assert advice in speed.advice({"eager": 4.0, "numba": numba}, usual="eager")


def test_a_device_that_is_not_there(capsys):
    with pytest.raises(SystemExit, match="2"):
        command.main(["--device", "cuda:99"])
    assert "--device cuda:99 is not available: torch sees cpu" in capsys.readouterr().err


def test_on_a_device_without_a_kernel(brief, capsys):
    with stand_in(triton=False):
        assert command.run(DEVICE) == 0
    report = capsys.readouterr().out
    assert "| case | eager | numba |" in report
    assert "| loss | whole, ms | host, ms |" in report
    assert "did not run" not in report


@pytest.mark.slow
def test_the_whole_command_without_any_extra(python):
    """The caches are kept, which spares two minutes of compiling."""
    script = """
import sys
sys.modules.update(dict.fromkeys(["typer", "rich", "PIL", "scipy", "skimage", "torchmetrics"]))
sys.argv = ["mssim", "check", "--device", "cpu"]
from mssim_torch.check import command, speed
from mssim_torch.cli import main
command._CACHES = ()
del speed.SHAPES[1:]
main()
"""
    report = python("-c", script).stdout
    assert "**Everything passed.**" in report
    assert "| two threads | passed |" in report
    assert all(f"| {name} | " in report for name in cases.all_cases())
    assert not any(private in report for private in (str(ROOT), sys.prefix, str(Path.home())))
    assert "--device" in python("-m", "mssim_torch.check", "--help").stdout


@pytest.mark.slow
def test_the_compiled_trial_on_a_cpu(monkeypatch):
    """There are no CUDA graphs here, so this shows only that the trial itself is sound."""
    monkeypatch.setattr(trials, "SHAPE", (1, 1, 20, 30))
    trials.reduce_overhead(CPU)
