"""Image files, for the `mssim` command and for `evaluate`. Not part of the public interface."""
