"""What the Numba kernels share.

    processor    the width and the number of the vector registers
    simd, bits, elementary    arithmetic on vectors; `emitting` turns it into LLVM's code
    readers, segments         move rows between tensors and scratch memory
    jobs, threads, pool       hand a kernel its arguments, and run it on several threads
    compiler, cache, folders  compile a kernel once, and keep it on disk
    control, memory, hints    calls by address, output buffers, and types for annotations

A kernel allocates nothing. Python fills in a *job*, which holds numbers and addresses, and each
thread runs the kernel's *worker* on it. What a thread keeps in between lies in *scratch* memory.
"""
