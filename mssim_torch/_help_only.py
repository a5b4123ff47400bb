"""Whether this process needs torch, which takes seconds to import."""

import sys


def only_shows_help() -> bool:
    """Whether it is the package's own command, asked for its help or its version.

    A program's name says nothing, and `sys.argv` is the program's own to change.
    """
    words = sys.orig_argv
    if "_mssim_command" in sys.modules:
        arguments = words[2:]
    elif "-m" in words and not hasattr(sys.modules.get("__main__"), "__file__"):
        # Python is still looking for the module that it is to run.
        position = words.index("-m")
        if words[position + 1 : position + 2] != ["mssim_torch"]:
            return False
        arguments = words[position + 2 :]
    else:
        return False
    return not arguments or arguments[-1] in ("-h", "--help", "--version")
