"""Fused CPU kernels, compiled by Numba for the host's own vector unit."""
