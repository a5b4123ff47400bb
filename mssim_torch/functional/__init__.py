"""The scores and distances. Their public names are those of `mssim_torch` itself."""
