import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.io import savemat

from hcil_sim import InputError
from hcil_sim.core.arrays import read_array

TABLE = [[1.5, -2.0, 3e-4], [4.0, np.nan, 6.25]]


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("1.5 -2 3e-4\n4 NaN 6.25", "ascii"),
        ("# note\n\na,b,c\r\n1.5, -2, 3D-4\r\n4,,6.25\r\n,,\r\n", "utf-8-sig"),
        ("Zählung 2026\na;b;c\n1,5;-2;0,0003\n4;#N/A;6,25\n", "cp1252"),
        ("1.5\t\u22122\t.0003\t\n4\tNA\t6.25\t\n", "utf-16"),
        ('sep=,\n"1,5","-2","3E-04"\n"4","","6,25"\n', "utf-8"),
        (",0,1,2\n0,1.5,-2,3e-4\n1,4,,6.25\n", "utf-8"),
        ("frame,a,b,c\n1,1.5,-2,3e-4\n2,4,nan,6.25 # last\n", "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_array(tmp_path / "a.csv"), TABLE)


def test_complex_text_from_matlab_and_numpy(tmp_path):
    (tmp_path / "a.csv").write_text("1+2i,-3e-1-1i\n(0+1j),4\n")
    np.testing.assert_array_equal(read_array(tmp_path / "a.csv"), [[1 + 2j, -0.3 - 1j], [1j, 4]])


@pytest.mark.parametrize(
    "text, message",
    [
        ("1,2,3\n4,5\n", "line 2"),
        ("1,2,x\n4,5,6\n", "'x'"),
        ("1,234;5\n2;7\n", "thousands"),
        ("", "no table"),
        ("1,2\n#DIV/0!,3\n4,5\n", "line 2: .#DIV/0!"),
        ("frame,a\n1,5\n2,5\n4,5\n", "line 4: the first column goes from 2 to 4"),
        ("frame,a\n1,5\n2,5\n2,5\n", "from 2 to 2"),
        ("1,2\n3,4\n,\n5,6\n", "line 3: an empty row"),
        ("1 2\n\n3 4\n5 6\n", "line 2: an empty row"),
        ("0,5;1.234\n2;3\n", "point in '1.234'"),
    ],
)
def test_an_unclear_table_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_array(tmp_path / "a.csv")


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 5)), elements=st.floats(allow_infinity=False)),
    st.sampled_from([",", ";", "\t", " ", ", "]),
)
def test_text_round_trip(tmp_path_factory, table, delimiter):
    path = tmp_path_factory.mktemp("text") / "a.txt"
    np.savetxt(path, table, delimiter=delimiter)
    np.testing.assert_array_equal(read_array(path), table)


@given(st.sampled_from(["npy", "npz", "fits", "mat"]), st.floats(0, 0.99))
def test_a_truncated_file_is_refused_or_read_whole(tmp_path_factory, kind, fraction):
    path, values = tmp_path_factory.mktemp("cut") / f"a.{kind}", np.arange(1200.0).reshape(30, 40)
    {"npy": np.save, "npz": np.savez, "fits": fits.writeto, "mat": lambda p, v: savemat(p, {"v": v})}[kind](
        path, values
    )
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    try:
        np.testing.assert_array_equal(read_array(path), values)
    except InputError as error:
        assert path.name in str(error)


def test_arrays_are_chosen_by_name_number_or_struct_field(tmp_path):
    scaled = fits.ImageHDU(np.array([[0, 40000]], np.uint16), name="SCI")
    fits.HDUList([fits.PrimaryHDU(), scaled, fits.ImageHDU(np.ones((1, 2)))]).writeto(tmp_path / "a.fits")
    assert (
        read_array(tmp_path / "a.fits", "sci").tolist()
        == read_array(tmp_path / "a.fits", "1").tolist()
        == [[0, 40000]]
    )
    assert read_array(tmp_path / "a.fits", "2").dtype.isnative
    with pytest.raises(InputError, match="SCI, 2"):
        read_array(tmp_path / "a.fits")
    savemat(tmp_path / "a.mat", {"mp": {"dm1": {"V": np.eye(2)}, "x": 1}})
    assert read_array(tmp_path / "a.mat", "mp.dm1.V").tolist() == [[1, 0], [0, 1]]


def test_pickles_and_oversized_arrays_are_refused(tmp_path):
    np.save(tmp_path / "object.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(np.ones(3)))
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    for name, message in (("object.npy", "pickle"), ("a.pkl", "pickle"), ("huge.npy", "limit")):
        with pytest.raises(InputError, match=message):
            read_array(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "frame,a,b,c\n-,nm,nm,nm\n1,1.5,-2,3e-4\n2,4,,6.25\n",
        "Frame no.;a;b;c;\n7;1,5;-2;3e-4;\n\n8;4;;6,25;\n",
        "1.5,-2,3e-4\r\r\n# second\r\r\n4,nan,6.25\r\r\n",
    ],
)
def test_units_rows_end_separators_and_harmless_empty_lines(tmp_path, text):
    (tmp_path / "a.csv").write_bytes(text.encode())
    np.testing.assert_array_equal(read_array(tmp_path / "a.csv"), TABLE)


@pytest.mark.parametrize("zero, blank", [(0, 0), (0, -1), (32768, -32768)])
def test_blank_in_integer_fits_is_missing(tmp_path, zero, blank):
    unit = fits.PrimaryHDU(np.array([[blank, 7]], np.int16))
    unit.header.update(BZERO=zero, BLANK=blank)
    unit.writeto(tmp_path / "a.fits")
    np.testing.assert_array_equal(read_array(tmp_path / "a.fits"), [[np.nan, 7 + zero]])


def test_one_extension_per_frame_is_read_by_version(tmp_path):
    for name, versions in (("a.fits", (2, 1, 3)), ("gap.fits", (1, 2, 4))):
        frames = [fits.ImageHDU(np.full((2, 3), version), name="SCI", ver=version) for version in versions]
        fits.HDUList([fits.PrimaryHDU(), *frames]).writeto(tmp_path / name)
    assert read_array(tmp_path / "a.fits", "SCI")[:, 0, 0].tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="version 2 to 4"):
        read_array(tmp_path / "gap.fits")


def test_matlab_cells_and_sparse_arrays(tmp_path):
    frames, cells = np.arange(12.0).reshape(2, 2, 3), np.empty((1, 2), object)
    cells[0, 0], cells[0, 1] = frames
    savemat(tmp_path / "old.mat", {"frames": cells})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        parts = [file.create_dataset(f"#refs#/{k}", data=frame.T).ref for k, frame in enumerate(frames)]
        file["frames"] = np.array(parts, h5py.ref_dtype)[:, None]
        file.update({"G/data": [5.0, 6.0], "G/ir": np.uint64([1, 0]), "G/jc": np.uint64([0, 1, 1, 2])})
        file["G"].attrs["MATLAB_sparse"] = 2
    with open(tmp_path / "new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("old.mat", "new.mat"):
        np.testing.assert_array_equal(read_array(tmp_path / name, "frames"), frames)
    assert read_array(tmp_path / "new.mat", "G").tolist() == [[0, 0, 6], [5, 0, 0]]


def test_links_and_virtual_datasets_are_followed_or_refused(tmp_path):
    with h5py.File(tmp_path / "raw.h5", "w") as raw, h5py.File(tmp_path / "a.h5", "w") as file:
        raw["y"], layout = [1.0, 2.0], h5py.VirtualLayout((2,), float)
        layout[:] = h5py.VirtualSource("raw.h5", "y", (2,))
        file.create_virtual_dataset("joined", layout)
        file.update(outside=h5py.ExternalLink("raw.h5", "y"), soft=h5py.SoftLink("/joined"))
    assert [read_array(tmp_path / "a.h5", name).tolist() for name in ("joined", "outside", "soft")] == [
        [1, 2]
    ] * 3
    (tmp_path / "raw.h5").unlink()
    for name in ("joined", "outside", "soft"):
        with pytest.raises(InputError, match="raw.h5.* missing"):
            read_array(tmp_path / "a.h5", name)


def test_hdf5_2s_complex_type_is_read_or_names_the_upgrade():
    try:
        values = read_array(Path(__file__).parents[2] / "fixtures" / "native-complex.h5")
    except InputError as error:
        assert "Upgrade to an h5py built on HDF5 2.0" in str(error) and h5py.version.hdf5_version_tuple < (2,)
    else:
        assert values.tolist() == [1 + 2j, 3 - 4j]


@pytest.mark.parametrize(
    "text",
    [
        "frame,roll [rad],flux\n0,0.5,1\n1,-1,2\n",
        "# frame roll_rad flux\n1 0.5 1\n2 -1 2\n",
        ",flux,Roll (rad)\n0,1,0.5\n1,2,-1\n",
    ],
)
def test_a_column_is_picked_by_name(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(read_array(tmp_path / "a.csv", "roll").ravel(), [0.5, -1])
    with pytest.raises(InputError, match="COLUMN one of.*flux"):
        read_array(tmp_path / "a.csv", "angle")
