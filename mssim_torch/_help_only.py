"""Whether this process needs torch, which takes seconds to import."""

import os
import sys


def only_shows_help() -> bool:
    """Whether it is the `mssim` command, asked for its help or its version."""
    program, *arguments = getattr(sys, "argv", None) or [""]
    if program == "-m":  # Python is still looking for the module
        is_command = sys.orig_argv[-len(arguments) - 1] in ("mssim_torch", "-mmssim_torch")
    else:
        is_command = os.path.basename(program) in ("mssim", "mssim.exe")
    return is_command and (not arguments or arguments[-1] in ("-h", "--help", "--version"))
