"""Fused GPU kernels in Triton. `docs/gpu.md` has the design and what has been verified."""
