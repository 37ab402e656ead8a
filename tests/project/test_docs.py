"""The manual builds without warnings, and its examples run."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.M | re.S)
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(page.read_text("utf-8"))]


def plain_commands(script):
    """Return the arguments of each line, if all are `cdisan` commands that need no shell."""
    lines = [line for line in script.replace("\\\n", " ").splitlines() if line.strip()]
    if all(re.fullmatch(r"cdisan [^|&;<>$*`]*", line) for line in lines):
        return [shlex.split(line, comments=True)[1:] for line in lines]
    return None


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(cdisan, monkeypatch, tmp_path, page):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    names = {"__name__": "__main__"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif commands := plain_commands(code):
            for arguments in commands:
                status, _, log = cdisan(*arguments)
                assert status == 0, (arguments, log)
        else:
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, (code, done.stderr)


def test_the_manual_builds(tmp_path):
    call = [sys.executable, "-m", "sphinx", "-W", "--keep-going", "-q", ROOT / "docs", tmp_path]
    done = subprocess.run(call, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Reduce a recording to images" in (tmp_path / "api.html").read_text("utf-8")


def test_the_demo_finds_its_planet(cdisan, monkeypatch, tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"\$\(BIN\)/cdisan (.*)", (ROOT / "Makefile").read_text()):
        assert cdisan(*shlex.split(line))[0] == 0
    from astropy.table import Table

    best = Table.read("demo/candidates.ecsv")[0]
    assert (best["x"], best["y"]) == pytest.approx((22, 22), abs=0.5)
    assert best["contrast"] == pytest.approx(5e-6, rel=0.2)
    assert Path("demo/before_after.png").exists()
