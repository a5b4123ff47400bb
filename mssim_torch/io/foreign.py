"""Formats that are not read, with the way from each to an array that is."""

_SAVE = "np.save('image.npy', {})"
_DICOM = (
    "is DICOM: convert a series with dcm2niix, or with d = pydicom.dcmread(path) run "
    + _SAVE.format("pydicom.pixels.apply_modality_lut(d.pixel_array, d)")
)
_FITS = "is FITS: run " + _SAVE.format("astropy.io.fits.getdata(path)")
_VIDEO = (
    "is a video ({}): write its frames to a folder with ffmpeg -i FILE %06d.png, or run "
    + _SAVE.format("imageio.v3.imread(path)")
)
_VIDEO_STARTS = {
    b"\x1a\x45\xdf\xa3": "Matroska or WebM",
    b"\0\0\1\xba": "MPEG",
    b"\0\0\1\xb3": "MPEG",
    b"\x30\x26\xb2\x75": "WMV",
    b"FLV\1": "FLV",
    b"OggS": "Ogg",
    b"YUV4MPEG2": "Y4M",
}
_VIDEO_BRANDS = (b"iso", b"mp4", b"qt ", b"M4V", b"avc", b"3g", b"dash", b"XAVC", b"MSNV")
_PACKET = 188  # bytes of an MPEG transport stream


def refusal(start: bytes) -> str | None:
    """For a file that begins so."""
    if start[128:132] == b"DICM":  # what comes before it may be a TIFF header
        return _DICOM
    if start.startswith(b"SIMPLE  ="):
        return _FITS
    container = _container(start)
    return container and _VIDEO.format(container)


def _container(start: bytes) -> str | None:
    if start[4:8] == b"ftyp":
        return "MP4 or QuickTime" if start[8:].startswith(_VIDEO_BRANDS) else None
    if start.startswith(b"RIFF") and start[8:12] == b"AVI ":
        return "AVI"
    if start[::_PACKET] == b"GGGG":
        return "MPEG"
    return next((name for mark, name in _VIDEO_STARTS.items() if start.startswith(mark)), None)
