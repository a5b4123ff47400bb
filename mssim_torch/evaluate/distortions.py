"""The distortions of the databases that number them in their file names."""

import re

_TID = (
    "Gaussian noise, noise in colour, correlated noise, masked noise, high-frequency noise, "
    "impulse noise, quantisation noise, Gaussian blur, denoising, JPEG, JPEG 2000, "
    "JPEG transmission errors, JPEG 2000 transmission errors, non-eccentricity patterns, "
    "local blocks, mean shift, contrast change, saturation change, multiplicative noise, "
    "comfort noise, compression of noise, dithered colour quantisation, chromatic aberration, "
    "sparse sampling"
)
_KADID = (
    "Gaussian blur, lens blur, motion blur, colour diffusion, colour shift, colour quantisation, "
    "saturation in HSV, saturation in Lab, JPEG 2000, JPEG, white noise, noise in colour, "
    "impulse noise, multiplicative noise, denoising, brightening, darkening, mean shift, jitter, "
    "non-eccentricity patches, pixelation, quantisation, colour blocks, oversharpening, "
    "contrast change"
)
# Reference, distortion and level, as in i01_08_3.bmp and I01_08_03.png.
_NAMINGS = {r"i\d\d_(\d\d)_\d\.\w+": _TID, r"i\d\d_(\d\d)_0\d\.png": _KADID}


def numbered(file_names: list[str]) -> tuple[list[str], dict[str, str]] | None:
    """Each file's distortion and what those are called, if all are named as one database's are."""
    for pattern, names in _NAMINGS.items():
        matches = [re.fullmatch(pattern, name, re.IGNORECASE) for name in file_names]
        if all(matches):
            called = {f"{i:02}": name for i, name in enumerate(names.split(", "), 1)}
            return [match[1] for match in matches if match], called
    return None
