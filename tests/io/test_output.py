import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from cdisan_reduce.errors import InputError
from cdisan_reduce.io.output import atomic_path, check_outputs, safe_name
from cdisan_reduce.io.streaming import append_hdu
from cdisan_reduce.quiet import quietly


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    target = tmp_path / "a.fits"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as partial:
        partial.write_text("new")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_text() == "old"


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_never_overwritten_under_another_name(tmp_path, link):
    (tmp_path / "in").write_text("frames")
    link(tmp_path / "in", tmp_path / "out")
    with pytest.raises(InputError, match="overwrite an input"):
        check_outputs([tmp_path / "out"], inputs=[None, tmp_path / "in"], overwrite=True)


def test_an_existing_output_needs_overwrite(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="`overwrite=True`"):
        check_outputs([tmp_path / "out"])
    check_outputs([tmp_path / "out"], overwrite=True)
    with pytest.raises(InputError, match="not a folder"):
        check_outputs([tmp_path / "out" / "deep" / "ip1.fits"])


@given(st.text() | st.sampled_from(["../x", "<b>", "..", "-rf", "a/b", "β Pic", "x" * 300]))
def test_any_text_gives_one_plain_visible_name(text):
    name = safe_name(text)
    assert name[0].isalnum()
    assert len(name) <= 48
    assert all(char.isascii() and (char.isalnum() or char in "_+.-") for char in name)


def test_the_file_is_synced_before_the_rename_and_its_folder_after(tmp_path, monkeypatch):
    target, synced = tmp_path / "a.fits", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd), target.exists())))
    with atomic_path(target) as partial:
        partial.write_text("new")
    found = [(status.st_ino, renamed) for status, renamed in synced]
    assert found == [(target.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_streamed_hdus_open_with_astropy(tmp_path):
    cube = np.arange(60, dtype="f4").reshape(5, 3, 4)
    append_hdu(tmp_path / "a.fits.gz", fits.PrimaryHDU(cube).header, [cube[:2], cube[2:]])
    append_hdu(tmp_path / "a.fits.gz", fits.ImageHDU(cube, name="B").header, -cube)
    with fits.open((tmp_path / "a.fits.gz").rename(tmp_path / "a.fits")) as hdus:
        hdus.verify("exception")
        np.testing.assert_array_equal([hdus[0].data, hdus["B"].data], [cube, -cube])


def test_quiet_holds_in_its_own_thread_only():
    with ThreadPoolExecutor(1) as pool, quietly():
        warnings.warn("unheard", stacklevel=1)
        assert isinstance(pool.submit(warnings.warn, "heard").exception(), UserWarning)
    with pytest.raises(UserWarning), quietly(RuntimeWarning):
        warnings.warn("of another kind", stacklevel=1)
