"""The operations, one module for each. Their forms have its name, in `cpu`, `gpu` and `metal`."""
