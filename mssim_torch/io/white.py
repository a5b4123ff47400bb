"""Which value of a file is white."""

from dataclasses import replace

import numpy as np

from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.picture import Picture

_DEPTHS = (8, 10, 12, 14)
_FURTHEST = 1e6  # beyond this many ranges, squares of values lose all sense in float32


def with_peak(picture: Picture, given: float | None, holes: bool) -> Picture:
    """The picture with its white level: the format's own, the `given` one, or one that fits."""
    colour = picture.colour
    if colour.dtype.kind not in "uif":
        raise RefusedError(f"holds {colour.dtype} values, and real ones are needed")
    if picture.peak:
        return picture
    # A scanner fills any part of 16 bits.
    if colour.dtype == np.uint8 or (colour.dtype == np.uint16 and not picture.nifti):
        return _noted(picture, *_unsigned_peak(colour, given))
    if holes:
        colour = np.nan_to_num(colour, nan=0, posinf=0, neginf=0)
    low = float(colour.min())
    high = float(colour.max())
    opacity = 0 if picture.alpha is None else picture.alpha.max()
    if not np.isfinite([low, high, opacity]).all():
        raise RefusedError("holds NaN or infinity, and finite values are needed")
    held = f"holds {colour.dtype} values from {low:g} to {high:g}"
    if given and max(-low, high) > _FURTHEST * given:
        raise RefusedError(f"{held}, and the limit is {_FURTHEST:g} times --data-range")
    if given or (colour.dtype.kind == "f" and low >= -0.5 and high <= 1.5 and not picture.nifti):
        return replace(picture, peak=given or 1.0)
    if picture.nifti:
        return _with_own_range(picture, low, high)
    if picture.exr and colour.dtype.kind == "f" and max(-low, high) <= _FURTHEST:
        return _noted(picture, 1.0, f"it {held}, and white is taken as 1: see --data-range")
    raise RefusedError(f"{held}, so its range is unknown: pass --data-range")


def _noted(picture: Picture, peak: float, note: str | None) -> Picture:
    return replace(picture, peak=peak, notes=(*picture.notes, note) if note else picture.notes)


def _with_own_range(picture: Picture, low: float, high: float) -> Picture:
    """Measurements have no white. Those that were brought to 0-1 are told by filling much of it."""
    if picture.colour.dtype.kind == "f" and low >= -0.5 and 0.25 <= high <= 1.5:
        return replace(picture, peak=1.0)
    return replace(picture, peak=max(high, 0) - min(low, 0) or 1.0, is_peak_its_own=True)


def _unsigned_peak(colour: np.ndarray, given: float | None) -> tuple[float, str | None]:
    """A range that such a file far exceeds is taken to be meant for the other file."""
    whole = float(np.iinfo(colour.dtype).max)
    if whole == 255 and (given is None or given >= whole):
        return whole, None
    high = int(colour.max())
    if given is not None:
        if given > 255 or high <= (given if whole == 255 else 4 * given):
            return given, None
        return whole, f"it reaches {high}, so its white is {whole:g} and not --data-range {given:g}"
    bits = next((each for each in _DEPTHS if 0 < high < 2**each), None)
    advice = f"its 16 bits reach only {high}: for {bits}-bit data pass --data-range "
    return whole, advice + str(2**bits - 1) if bits else None
