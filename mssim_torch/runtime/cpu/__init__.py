"""What Numba kernels are made of: vectors, a compiler with its cache, jobs and threads."""
