"""Compiled code on disk."""

import gc
import shutil

import pytest

from tests.conftest import HASWELL, ROOT, on_x86_linux

pytestmark = pytest.mark.slow

SCORE = """
import mssim_torch
from tests.reference import pattern
assert abs(mssim_torch.ssim(*[t.float() for t in pattern()], backend="numba") - 0.89599285) < 1e-6
"""
NEVER_COMPILE = "from numba.core.ccallback import CFunc; CFunc._compile_uncached = None\n"
# Permissions would not stop root.
READ_ONLY = """
import pathlib
real_open = pathlib.Path.open
def refuse(path, mode="r", *rest, **options):
    if "x" in mode: raise PermissionError
    return real_open(path, mode, *rest, **options)
pathlib.Path.open = refuse
"""
SMALL_FILES = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2**14, 2**14))\n"


def test_later_processes_load_it_and_damage_is_noticed(python, tmp_path):
    python("-c", SCORE, NUMBA_CACHE_DIR=str(tmp_path))
    python("-c", NEVER_COMPILE + SCORE, NUMBA_CACHE_DIR=str(tmp_path))
    entries = sorted(tmp_path.rglob("*.nbc"))
    contents = [entry.read_bytes() for entry in entries]
    entries[0].write_bytes(contents[0][:-9])
    entries[1].write_bytes(contents[2])
    entries[3].write_bytes(contents[3][:2000] + bytes(500) + contents[3][2500:])
    python("-c", SCORE, NUMBA_CACHE_DIR=str(tmp_path))
    python("-c", NEVER_COMPILE + SCORE, NUMBA_CACHE_DIR=str(tmp_path))


@on_x86_linux
def test_processors_share_a_folder_through_failed_writes(python, tmp_path):
    folder = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    python("-c", SCORE, **folder)
    python("-c", SMALL_FILES + SCORE, **folder, **HASWELL)
    python("-c", SCORE, **folder, **HASWELL)
    for processor in ({}, HASWELL):
        python("-c", NEVER_COMPILE + SCORE, **folder, **processor)


def test_a_warm_cache_is_read_where_nothing_can_be_written(python, tmp_path):
    python("-c", SCORE, NUMBA_CACHE_DIR=str(tmp_path))
    done = python("-c", READ_ONLY + NEVER_COMPILE + SCORE, NUMBA_CACHE_DIR=str(tmp_path))
    assert "no folder" not in done.stderr


def test_nowhere_to_cache_warns_once_and_an_older_processor_works(python):
    done = python("-W", "always", "-c", READ_ONLY + SCORE, NUMBA_CPU_NAME="generic")
    assert done.stderr.count("no folder to keep its compiled kernels in") == 1


def test_a_zipped_install(python, tmp_path):
    shutil.copytree(
        ROOT / "mssim_torch",
        tmp_path / "site/mssim_torch",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    archive = shutil.make_archive(tmp_path / "site", "zip", tmp_path / "site")
    script = f"""
import sys; sys.path.insert(0, {archive!r})
import torch
from mssim_torch import restore
assert ".zip" in restore.__file__
assert restore.upscale_sparse(torch.ones(4, 4), 2, backend="numba").allclose(torch.ones(8, 8))
"""
    python("-c", script, XDG_CACHE_HOME=str(tmp_path))


def test_spawned_workers_compile_at_once_into_a_folder_with_any_letters(python, tmp_path):
    folder = tmp_path / "Jürgen Ødegård 山田"
    folder.mkdir()
    script = """
import torch, mssim_torch
from tests.reference import pattern

def score(_):
    return mssim_torch.ssim(*[t.float() for t in pattern()], backend="numba")

if __name__ == "__main__":
    options = {"num_workers": 3, "multiprocessing_context": "spawn", "collate_fn": score}
    assert all(abs(s - 0.89599285) < 1e-6 for s in torch.utils.data.DataLoader(range(3), **options))
"""
    (folder / "train.py").write_text(script)
    variables = {"NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": str(ROOT)}
    assert "slower eager" not in python(folder / "train.py", **variables).stderr
    python("-c", NEVER_COMPILE + SCORE, **variables)
    assert {path.suffix for path in (folder / "mssim_torch").iterdir()} == {".nbc"}


@pytest.mark.slow
@pytest.mark.parametrize("stream", ["terminal", "notebook", "log", "none"])
def test_one_line_says_that_it_compiles(python, tmp_path, stream):
    script = f"""
import io, sys, torch
from mssim_torch.runtime.cpu import cache
from mssim_torch.runtime.cpu.readers import reader
cache.cache_folders = lambda: cache.Folders([], cache.Path({str(tmp_path)!r}))
class Stream(io.StringIO):
    __module__ = "ipykernel.iostream" if {stream == "notebook"} else "io"
    def isatty(self):
        return {stream == "terminal"}
seen = Stream()
sys.stderr = None if {stream == "none"} else seen
reader(torch.uint8, torch.float32, 1), reader(torch.uint8, torch.float32, 2)
print(seen.getvalue().count("compiling"))
"""
    assert int(python("-c", script).stdout) == (stream in ("terminal", "notebook"))
    if stream == "terminal":  # now they come from the cache
        assert int(python("-c", script).stdout) == 0


def test_numba_is_left_as_it_was():
    from numba.core import types

    from mssim_torch.runtime.cpu.pipeline import hurried

    before = types.Function.get_call_type, types.Record.__repr__, gc.isenabled()
    with pytest.raises(KeyError), hurried():
        raise KeyError
    assert (types.Function.get_call_type, types.Record.__repr__, gc.isenabled()) == before
