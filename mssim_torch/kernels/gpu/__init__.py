"""The operations on Triton. `runtime/gpu` has what they share."""
