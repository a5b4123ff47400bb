"""What the Numba kernels share.

    processor          the width and the number of the vector registers
    simd, emitting     arithmetic on vectors, and how it becomes LLVM's code
    readers            moves rows between tensors and scratch memory
    launch             hands a kernel its job, and runs its tasks on several threads
    compiler, cache    compile a kernel once, and keep it on disk

A kernel allocates nothing. What a thread keeps between its stages lies in *scratch* memory.
"""
