"""NIfTI-1 and NIfTI-2 in one file, which may be compressed. Its slices are a picture's frames."""

import contextlib
import gzip
import math
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, BinaryIO, cast

import numpy as np

from mssim_torch.io import decoding
from mssim_torch.io.decoding import RefusedError
from mssim_torch.io.picture import NiftiLayout, Picture

if TYPE_CHECKING:
    from nibabel import Nifti1Header

GZIP_MARK = b"\x1f\x8b"
_AXES = "XYZTUVW"  # the fourth is time, and the others hold such things as a vector's parts
_LONGEST_HEADER = 2**28  # with its extensions
_LONGEST_SIDE_OF_VERSION_1 = 2**15 - 1


def package() -> ModuleType:
    with decoding.importing("nifti"):
        import nibabel
    return nibabel


def version_of(start: bytes) -> int | None:
    """From a file's first bytes, once they are unpacked."""
    return 1 if start[344:348] == b"n+1\0" else 2 if start[4:8] == b"n+2\0" else None


def decode(path: Path) -> Picture:
    """With the header's scaling applied."""
    nibabel = package()
    with _opened(path) as file:
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
        kind = nibabel.Nifti1Image if version_of(start) == 1 else nibabel.Nifti2Image
        _check(kind.header_class(start[: kind.header_class.sizeof_hdr], check=False))
        file.seek(0)
        image = kind.from_stream(file)
        values = np.asarray(image.dataobj.get_unscaled())
    slope = float(image.dataobj.slope)
    intercept = float(image.dataobj.inter)
    if (slope, intercept) != (1, 0):
        values = values.astype(np.result_type(values.dtype, np.float32)) * slope + intercept
    axes = tuple(zip(_AXES, values.shape, strict=False))
    layout = NiftiLayout(image.header, slope, intercept)
    return decoding.picture_of(decoding.as_frames(values, axes), False, axes=axes, nifti=layout)


def _opened(path: Path) -> contextlib.AbstractContextManager[BinaryIO]:
    with path.open("rb") as file:
        is_packed = file.read(len(GZIP_MARK)) == GZIP_MARK
    return cast(BinaryIO, gzip.open(path)) if is_packed else path.open("rb")


def _check(header: "Nifti1Header") -> None:
    """Before anything beyond the fixed header is unpacked."""
    shape = header.get_data_shape()
    if len(shape) < 2 or header.get_data_dtype().kind not in "uif":
        raise RefusedError(
            f"holds {header.get_value_label('datatype')} of shape {shape}, and real numbers with "
            "two or more axes are needed"
        )
    decoding.check_extent(shape[1], shape[0], math.prod(shape[2:]))
    if header.get_data_offset() > _LONGEST_HEADER:
        raise RefusedError(f"has a header of more than {_LONGEST_HEADER:,} bytes")


def enlarged(layout: NiftiLayout, scale: int) -> NiftiLayout:
    """For slices with `scale` times as many pixels each way, which fill the same space."""
    header = layout.header.copy()
    finer = np.diag([1 / scale, 1 / scale, 1, 1])
    finer[:2, 3] = (1 / scale - 1) / 2  # an index stands for a pixel's centre
    header.set_sform(header.get_sform() @ finer, int(header["sform_code"]))
    if header["qform_code"]:
        header.set_qform(header.get_qform() @ finer, int(header["qform_code"]))
    else:
        header["pixdim"][1:3] /= scale
    return layout._replace(header=header)


def _laid_out(pixels: np.ndarray, picture: Picture) -> np.ndarray:
    """An array keeps its axes. Other pictures go across, down, through the slices and in time."""
    if picture.is_array:
        return decoding.as_stored(pixels, picture.axes)
    volumes = decoding.volumes_in(picture)
    if len(volumes) > 1:
        pixels = np.stack([pixels[frames] for frames in volumes])
    return pixels[..., 0].T


def encode(pixels: np.ndarray, picture: Picture) -> bytes:
    """With the header, type and scaling of the file that the picture came from, if any."""
    nibabel = package()
    if picture.nifti is None:
        values = _laid_out(pixels, picture)
        is_long = max(values.shape) > _LONGEST_SIDE_OF_VERSION_1
        kind = nibabel.Nifti2Image if is_long else nibabel.Nifti1Image
        dtype = np.float32 if values.dtype == np.float16 else values.dtype
        return bytes(kind(values, np.eye(4), dtype=dtype).to_bytes())
    header, slope, intercept = picture.nifti
    values = decoding.as_stored(pixels, picture.axes)
    if (slope, intercept) != (1, 0):
        values = (values - intercept) / slope
    dtype = header.get_data_dtype()
    if dtype.kind != "f" and values.dtype.kind == "f":
        values = values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    image = kind(values.astype(dtype), None, header)
    image.header.set_slope_inter(slope, intercept)  # which also keeps nibabel from choosing its own
    return bytes(image.to_bytes())
