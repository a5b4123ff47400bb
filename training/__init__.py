"""Fits the small networks that ship in `mssim_torch/restore/weights`."""
