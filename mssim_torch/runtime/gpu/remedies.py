"""Why Triton does not work on a machine, where that can be told, and what to do about it."""

import os
import re
import shutil
import sys
import sysconfig
from functools import cache
from pathlib import Path

OLDEST_TRITON = (3, 4)
ITS_TORCH = "2.8"


@cache
def advice() -> str:
    """A sentence to follow the error, or nothing if Triton has all that it needs."""
    remedy = missing()
    return f". {remedy}" if remedy else ""


def missing() -> str | None:
    """What this machine lacks to run Triton, and how to get it, or None."""
    try:
        import triton
    except Exception:
        if sys.platform == "darwin":
            return "There is no Triton for macOS: MPS tensors run on the eager backend"
        package = "triton-windows" if sys.platform == "win32" else "triton"
        return f"Triton is not installed: pip install {package}, in the version for your torch"
    if tuple(map(int, re.findall(r"\d+", triton.__version__)[:2])) < OLDEST_TRITON:
        return f"Triton {triton.__version__} is too old: upgrade to torch {ITS_TORCH} or later"
    # Triton builds its launcher from C when first used. Its Windows build brings a compiler.
    compilers = [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"]
    if sys.platform != "win32" and not any(map(shutil.which, compilers)):
        return "Triton needs a C compiler: install gcc or clang, or name one in the variable CC"
    if not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        return "Triton needs Python.h: install Python's headers, such as the package python3-dev"
    return None
