"""The operations, one module for each. Their forms are in `cpu` and `gpu`, under the same name."""
