import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdisan_reduce.errors import InputError
from cdisan_reduce.io.output import atomic_path, check_outputs, safe_name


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
    with pytest.raises(InputError, match="--overwrite"):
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
