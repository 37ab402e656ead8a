"""The manual builds without warnings, and its examples run."""

import json
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table

from cdisan_reduce import __version__

ROOT = Path(__file__).parents[2]
TUTORIAL = ROOT / "docs/tutorial.md"
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.M | re.S)
TEXTS = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in TEXTS if BLOCK.search(page.read_text("utf-8"))]


def plain_commands(script):
    """Return the arguments of each line, if all are `cdisan` commands that need no shell."""
    lines = [line for line in script.replace("\\\n", " ").splitlines() if line.strip()]
    if all(re.fullmatch(r"cdisan [^|&;<>$*`]*", line) for line in lines):
        return [shlex.split(line, comments=True)[1:] for line in lines]
    return None


def test_the_notebook_is_the_tutorial_and_runs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    notebook = json.loads(TUTORIAL.with_suffix(".ipynb").read_text("utf-8"))
    convert = runpy.run_path(str(ROOT / "docs/make_notebook.py"))["notebook"]
    assert notebook == convert(TUTORIAL.read_text("utf-8")), "Run 'make reference'."
    names = {"__name__": "__main__"}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(line for line in cell["source"] if line[0] != "%"), names)
    assert np.median(names["curve"]["contrast"]) < 1e-5


def test_the_citation_names_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == __version__


@pytest.mark.parametrize("page", [p for p in PAGES if p != TUTORIAL], ids=lambda page: page.name)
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


def test_the_demo_finds_its_two_planets_and_nothing_else(cdisan, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    recipe = (ROOT / "Makefile").read_text().replace("\\\n", " ")
    for line in re.findall(r"\$\(BIN\)/cdisan (.*)", recipe):
        assert cdisan(*shlex.split(line))[0] == 0
    planets = [tuple(map(float, each.split(","))) for each in re.findall(r"--planet (\S+)", recipe)]
    found, none = map(Table.read, sorted(tmp_path.glob("demo/reduced/*/*/candidates.ecsv")))
    assert (len(planets), len(found), len(none)) == (2, 2, 0)
    for row, (x, y, contrast) in zip(found, planets, strict=True):
        assert (row["x"], row["y"]) == pytest.approx((x, y), abs=0.5)
        assert row["contrast"] == pytest.approx(contrast, rel=0.2)
    assert fits.getval(next(tmp_path.glob("demo/raw/*/SIM-A/sim*")), "SIMPIXEL") == 1
    page = Path(re.search(r"Open (\S+)", recipe)[1]).read_text("utf-8")
    assert "2 good" in page
    assert "2 credible" in page
    assert "Serious warnings" not in page


def test_the_example_recording_holds_its_planet(cdisan, tmp_path):
    example = ROOT / "data" / "example"
    config = ("--config", example / "config.toml")
    assert cdisan("reduce", example / "raw", *config, "-o", tmp_path)[0] == 0
    assert cdisan("detect", tmp_path / "ip_corrected.fits", "-o", tmp_path / "found.ecsv")[0] == 0
    best = Table.read(tmp_path / "found.ecsv")[0]
    assert (best["x"], best["y"]) == pytest.approx((22, 22), abs=0.5)
    assert best["contrast"] == pytest.approx(5e-6, rel=0.2)
