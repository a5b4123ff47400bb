"""OpenEXR, NIfTI, PFM and OME-TIFF, and the formats that are refused by name."""

import gzip
import struct
import sys

import nibabel
import numpy as np
import OpenEXR
import pytest
import tifffile

from mssim_torch.io import decoding
from mssim_torch.io.picture import FileError, Picture
from mssim_torch.io.read import read
from mssim_torch.io.write import enlarged, write

LIGHT = np.random.default_rng(0).exponential(2, (6, 9, 4)).astype(np.float32)
VOXELS = np.random.default_rng(0).integers(-900, 3000, (7, 6, 5)).astype(np.int16)
AFFINE = np.array([[0, -2, 0, 30], [1.5, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])


def save_exr(path, names, dtype=np.float32, **attributes):
    channels = {name: LIGHT[..., i % 4].astype(dtype) for i, name in enumerate(names)}
    OpenEXR.File({"type": OpenEXR.scanlineimage, **attributes}, channels).write(str(path))
    return path


def doubled(picture):
    colour = picture.colour.repeat(2, -2).repeat(2, -3)
    return enlarged(Picture(**{**vars(picture), "colour": colour}), 2)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.parametrize(
    ("names", "bands"),
    [("RGB", 3), ("RGBA", 3), ("Y", 1), ("YA", 1), ("Z", 1), (["uv.U", "uv.V"], 2)],
    ids=str,
)
def test_exr_comes_back_as_it_was(tmp_path, names, bands, dtype):
    picture = read(save_exr(tmp_path / "a.exr", names, dtype, owner="a test"))
    np.testing.assert_array_equal(picture.colour, LIGHT[..., :bands].astype(dtype), strict=True)
    assert (picture.peak, picture.alpha is not None) == (1, "A" in names)
    assert "white is taken as 1" in picture.notes[0]
    assert write(tmp_path / "b.exr", picture, False) == []
    copy = OpenEXR.File(str(tmp_path / "b.exr"), separate_channels=True)
    assert copy.header()["owner"] == "a test"
    for i, name in enumerate(names):
        expected = LIGHT[..., i].astype(dtype)
        np.testing.assert_array_equal(copy.channels()[name].pixels, expected, strict=True)


@pytest.mark.parametrize("layer", ["", "View.Combined."])
def test_exr_names_the_passes_that_it_leaves_out(tmp_path, layer):
    names = [layer + each for each in "RGB"] + [f"Albedo.{each}" for each in "RGB"]
    picture = read(save_exr(tmp_path / "a.exr", names), 10)
    assert np.array_equal(picture.colour, LIGHT[..., :3])
    assert "Albedo.R" in picture.notes[0]
    assert "Albedo.R" in write(tmp_path / "b.exr", picture, False)[0]


def test_exr_without_a_main_layer_and_damaged(tmp_path, capfd):
    path = save_exr(tmp_path / "a.exr", [f"{layer}.{each}" for layer in "ab" for each in "RGB"])
    with pytest.raises(FileError, match="layers a, b"):
        read(path)
    whole = save_exr(path, "RGB").read_bytes()
    for length in (20, len(whole) - 30):
        path.write_bytes(whole[:length])
        with pytest.raises(FileError, match="damaged"):
            read(path)
    assert not capfd.readouterr().out


def test_exr_windows_and_alpha(tmp_path):
    window = np.int32([2, 3]), np.int32([10, 8])
    frame = np.int32([0, 0]), np.int32([19, 9])
    picture = read(save_exr(tmp_path / "a.exr", "Y", dataWindow=window, displayWindow=frame))
    write(tmp_path / "b.exr", doubled(picture), False)
    header = OpenEXR.File(str(tmp_path / "b.exr")).parts[0].header
    assert np.array_equal(header["dataWindow"], [(4, 6), (21, 17)])
    assert np.array_equal(header["displayWindow"], [(0, 0), (39, 19)])

    write(tmp_path / "c.exr", Picture(LIGHT[..., :3], np.full((6, 9, 1), 0.5, "f4")), False)
    assert np.array_equal(read(tmp_path / "c.exr").colour, LIGHT[..., :3] / 2)


def save_nifti(path, values=VOXELS, kind=nibabel.Nifti1Image, scaling=(1, 0)):
    image = kind(values, AFFINE)
    image.set_qform(AFFINE, "scanner")
    image.header["descrip"] = "a test"
    image.header.set_slope_inter(*scaling)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    nibabel.save(image, path)
    return path


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("scaling", [(1, 0), (0.25, -1024)])
def test_nifti_is_scaled_and_keeps_its_header(tmp_path, name, kind, scaling):
    picture = read(save_nifti(tmp_path / name, VOXELS, kind, scaling))
    values = VOXELS * scaling[0] + scaling[1]
    assert np.array_equal(picture.colour[..., 0], values.T)
    assert picture.peak == max(values.max(), 0) - values.min()
    assert write(tmp_path / f"copy {name}", picture, False) == []
    before, after = (nibabel.load(tmp_path / each) for each in (name, f"copy {name}"))
    assert np.array_equal(after.get_fdata(), values)
    assert after.header == before.header
    assert after.header.extensions[0].get_content() == b"kept"
    assert write(tmp_path / "b.npy", picture, False) == ["NIfTI header"]
    assert np.array_equal(np.load(tmp_path / "b.npy"), values)


@pytest.mark.parametrize("shape", [(7, 6), (7, 6, 1), (7, 3, 2, 5), (7, 3, 2, 1, 5)])
def test_nifti_of_other_shapes_and_byte_order(tmp_path, shape):
    values = np.resize(VOXELS, shape)
    header = nibabel.Nifti1Header(endianness=">")
    nibabel.save(nibabel.Nifti1Image(values, AFFINE, header, dtype="i2"), tmp_path / "a.nii")
    write(tmp_path / "b.nii", read(tmp_path / "a.nii"), False)
    assert np.array_equal(nibabel.load(tmp_path / "b.nii").get_fdata(), values)


def test_an_enlarged_nifti_fills_the_same_space(tmp_path):
    write(tmp_path / "b.nii", doubled(read(save_nifti(tmp_path / "a.nii"))), False)
    header = nibabel.load(tmp_path / "b.nii").header
    for affine in (header.get_sform(), header.get_qform()):
        np.testing.assert_allclose(affine @ (13.5, -0.5, 2, 1), AFFINE @ (6.5, -0.5, 2, 1), 1e-5)
    assert header.get_zooms() == (0.75, 1, 3)


def test_a_stack_becomes_nifti(tmp_path):
    write(tmp_path / "a.nii.gz", Picture(VOXELS[..., None]), False)
    assert np.array_equal(nibabel.load(tmp_path / "a.nii.gz").get_fdata(), VOXELS.T)
    film = np.stack([VOXELS, -VOXELS])
    tifffile.imwrite(tmp_path / "film.tif", film, metadata={"axes": "TZYX"})
    np.save(tmp_path / "array.npy", VOXELS)
    for name, expected in {"film.tif": film.T, "array.npy": VOXELS}.items():
        write(tmp_path / "a.nii", read(tmp_path / name, 4095), True)
        assert np.array_equal(nibabel.load(tmp_path / "a.nii").get_fdata(), expected)
    with pytest.raises(FileError, match="cannot hold colour"):
        write(tmp_path / "b.nii", Picture(LIGHT[..., :3]), False)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"dim": [3, 2000, 2000, 2000, 1, 1, 1, 1]}, "8,000,000,000 values"),
        ({"dim": [2, 20000, 20000, 1, 1, 1, 1, 1]}, "20000×20000 pixels"),
        ({"vox_offset": 2**30}, "header of more than"),
        ({"datatype": 32}, "complex64"),
        ({"dim": [3, 7, 6, 50, 1, 1, 1, 1]}, "damaged"),
    ],
)
def test_a_compressed_nifti_is_refused_by_its_header(tmp_path, fields, message):
    header = nibabel.Nifti1Image(VOXELS, AFFINE).header
    header["vox_offset"] = 352
    for name, value in fields.items():
        header[name] = value
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(500)))
    with pytest.raises(FileError, match=message):
        read(tmp_path / "a.nii.gz")


def test_exr_and_pfm_are_refused_by_their_headers(tmp_path, monkeypatch):
    (tmp_path / "a.pfm").write_bytes(b"PF\n20000 20000\n-1\n")
    with pytest.raises(FileError, match="20000×20000 pixels"):
        read(tmp_path / "a.pfm")
    path = save_exr(tmp_path / "a.exr", "RGBZ")
    path.write_bytes(path.read_bytes()[:-100])  # which decoding would stumble on
    monkeypatch.setattr(decoding, "MOST_VALUES", 200)
    with pytest.raises(FileError, match="216 values"):
        read(path)


@pytest.mark.parametrize(
    ("package", "extra", "name"), [("OpenEXR", "exr", "a.exr"), ("nibabel", "nifti", "a.nii")]
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, package, extra, name):
    picture = Picture(LIGHT[..., :1])
    write(tmp_path / name, picture, False)
    monkeypatch.setitem(sys.modules, package, None)
    for call in (lambda: read(tmp_path / name), lambda: write(tmp_path / name, picture, True)):
        with pytest.raises(FileError, match=rf"{package} is not installed.*\[{extra}\]"):
            call()


@pytest.mark.parametrize(("mark", "channels"), [("PF", 3), ("Pf", 1)])
@pytest.mark.parametrize(("order", "scale"), [("<", "-1.0"), (">", "1")])
def test_pfm(tmp_path, mark, channels, order, scale):
    pixels = LIGHT[..., :channels]
    rows = b"".join(struct.pack(f"{order}{row.size}f", *row.flat) for row in reversed(pixels))
    (tmp_path / "a.pfm").write_bytes(f"{mark}\n9 6\n{scale}\n".encode() + rows)
    write(tmp_path / "b.pfm", read(tmp_path / "a.pfm", 10), False)
    for name in ("a.pfm", "b.pfm"):
        np.testing.assert_array_equal(read(tmp_path / name, 10).colour, pixels, strict=True)


def save_series(path, arrays):
    with tifffile.TiffWriter(path, ome=True) as file:
        for number, array in enumerate(arrays):
            channels = {"Name": [f"dye <{each}>" for each in range(array.shape[1])]}
            own = {"Name": f"well {number}", "PhysicalSizeX": 0.5, "Channel": channels}
            file.write(array, photometric="minisblack", metadata={"axes": "ZCYX", **own})
    return path


@pytest.mark.parametrize("channels", [2, 5])
def test_ome_series_stay_series(tmp_path, channels):
    arrays = np.random.default_rng(0).integers(65536, size=(2, 3, channels, 9, 8)).astype("u2")
    picture = read(save_series(tmp_path / "a.ome.tif", arrays))
    assert len(decoding.volumes_in(picture)) == (2 if channels == 2 else 10)
    write(tmp_path / "b.ome.tif", doubled(picture), False)
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as file:
        assert [(each.name, each.axes) for each in file.series] == [
            ("well 0", "ZCYX"),
            ("well 1", "ZCYX"),
        ]
        assert np.array_equal([each.asarray()[..., ::2, ::2] for each in file.series], arrays)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"][1]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["Channel"][1]["Name"]) == (0.25, "dye <1>")


def test_unlike_ome_series_are_named(tmp_path):
    arrays = [np.full((3, channels, 9, 8), channels, "u1") for channels in (2, 3)]
    picture = read(save_series(tmp_path / "a.ome.tif", arrays))
    assert np.array_equal(picture.colour, np.full((3, 9, 8, 3), 3))
    assert "1 of its series" in picture.notes[0]
    assert "further series" in write(tmp_path / "b.tif", picture, False)


FITS = b"SIMPLE  =                    T".ljust(2880)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bytes(128) + b"DICM", "is DICOM.*pydicom"),
        (b"II*\0".ljust(128, b"\0") + b"DICM", "is DICOM.*pydicom"),
        (FITS, "is FITS.*astropy"),
        (gzip.compress(FITS, mtime=0), "is FITS.*astropy"),
        (b"\0\0\0\x18ftypisom" + bytes(12), "is a video.*ffmpeg"),
        (b"RIFF\0\0\0\0AVI LIST", "is a video.*ffmpeg"),
        (b"\x1a\x45\xdf\xa3" + bytes(40), "is a video.*ffmpeg"),
        (gzip.compress(b"some text", mtime=0), "unknown format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(FileError, match=message):
        read(tmp_path / "a")


def test_public_samples(data):
    assert read(data / "hdr/Desk.exr").colour.max() == pytest.approx(234, abs=0.5)
    path = data / "volumes/chris_t1.nii.gz"
    assert np.array_equal(read(path).colour[..., 0].T, nibabel.load(path).get_fdata())
    with pytest.raises(FileError, match="is DICOM"):
        read(data / "formats/CT_small.dcm")
