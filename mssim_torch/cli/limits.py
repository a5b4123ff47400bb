"""What the commands refuse before any work. `docs/files.md` lists these with the files' own."""

MOST_ATOMS = 32_768  # their products with one another then fill 4.3 GB
MOST_RESAMPLES = 1_000_000
MOST_NOISE = 10  # times the file's range
BOUNDS = {"strength": (0, 1e6), "data_range": (1e-30, 1e30), "sigma": (0, 50)}
