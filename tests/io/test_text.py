import contextlib

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from cdisan_reduce.errors import InputError
from cdisan_reduce.io.text import read_angles, read_columns

ANGLES = [-10.5, 0.0, 12.25]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "-10.5\n0\n12.25",
        "-10.5\r\n\r\n0\r\n12.25\r\n",
        "-10.5\r0\r12.25\r",
        "-10.5, 0, 12.25\n",
        "Angles of night 2, é\nANGLE\n-10.5\n0\n12.25\n",
        "Frame;Angle (°)\n1;-10,5\n2;0\n;\n3;12,25\n",
        '"file","PARANG"\n"a 1.fits",-10.5\n"b.fits",0\n"c.fits",12.25\n',
        "# frame parang\n0\t-1.05E+01\n1\t+0\n2\t12.25 # last\n",
    ],
)
def test_angles_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert read_angles(tmp_path / "a.txt").tolist() == ANGLES


def test_angles_in_fits(tmp_path):
    fits.writeto(tmp_path / "a.fits.gz", np.array([ANGLES], "f4"))
    Table({"MJD": [1, 2, 3], "PARANG": ANGLES}).write(tmp_path / "t.fits")
    assert read_angles(tmp_path / "a.fits.gz").tolist() == ANGLES
    assert read_angles(tmp_path / "t.fits").tolist() == ANGLES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,5\n3,5\n", "which column"),
        ("frame,angle\n0,\n1,\n", "which column"),
        ("1\n2\noops\n4\n", "line 3"),
        ("1.2.3\n2\n3\n", "line 1"),
        ("1\nnan\n", "angle 2"),
        ("1\n#N/A\n3\n", "line 2"),
        ("#DIV/0!\n2\n3\n", "line 1"),
        ("", "no rows"),
    ],
)
def test_ambiguous_angles_are_refused(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_angles(tmp_path / "a.txt")


def test_headings_lose_case_and_units(tmp_path):
    (tmp_path / "p.csv").write_text("My planets\nX [px],Y (px),Contrast\n1,2,1e-6\n")
    names, values = read_columns(tmp_path / "p.csv")
    assert names == ("x", "y", "contrast")
    assert values.tolist() == [[1, 2, 1e-6]]


@given(st.binary(max_size=60) | st.text('0123e.,;\t\n -#"an', max_size=60).map(str.encode))
def test_any_bytes_give_angles_or_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed-angles.txt"
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        assert np.isfinite(read_angles(path)).all()
