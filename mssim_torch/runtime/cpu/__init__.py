"""What the Numba kernels share.

    processor                   the width and the number of the vector registers
    simd, elementary, hints     arithmetic on vectors; `emitting` turns it into LLVM's code
    readers, segments           move rows between tensors and scratch memory
    launch, threads             hand a kernel its job, and run its tasks on several threads
    compiler, cache             compile a kernel once, and keep it on disk

A kernel allocates nothing. What a thread keeps between its stages lies in *scratch* memory.
"""
