"""The operations on Numba. `runtime/cpu` has what they share."""
