"""Stand-ins for a GPU, which check what can be checked without one.

`device` counts launches, waits and copies. `driver` runs Triton's compiled code through its real
launcher, on `emulator`. Neither says anything of speed, nor of races between threads.
"""
