import html
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy.nddata import CCDData
from astropy.wcs import WCS

from cdisan_reduce.io.products import read_product
from cdisan_reduce.night import reduce_night
from cdisan_reduce.night.report import digits, maps
from support.nights import write, write_science

TARGET = "../<b>x</b><img src=y>&$^$"

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"""

# The page forbids scripts, so a page around it does the measuring.
PROBE = """<iframe src="out/report_2026-03-14.html" width="400" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.body.textContent = [
    page.querySelector('h2').firstChild.textContent.trim(),
    page.images.length > 10 && [...page.images].every(image => image.naturalWidth > 0),
    page.querySelectorAll('.candidate').length,
    root.scrollWidth <= root.clientWidth,
    page.querySelector('#bad-files code').textContent,
  ].join('|')"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_science(folder / "raw", 96, OBJECT=TARGET, FILTER="<i>")
    write(folder / "raw" / "dark.fits", None, EXPTIME=None)
    (folder / "raw" / "<u>.fits").touch()
    reduce_night(folder / "raw", folder / "out", debias="none")
    return folder


def test_the_page_is_self_contained_and_header_text_stays_text(folder):
    page = (folder / "out" / "report_2026-03-14.html").read_text()
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    assert not re.search(r"<(script|i|u)\b|<img src=y|url\(|@import", page)
    for words in ("Dropped frames", "Probe strength", "Probe angle", "No flat matches"):
        assert words in page
    assert sorted(os.listdir(folder)) == ["out", "raw"]


def test_the_page_in_a_browser(folder, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("needs chromium")
    shutil.copytree(folder / "out", tmp_path / "out")
    (tmp_path / "probe.html").write_text(PROBE)
    flags = FLAGS.split()
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [browser, *flags, f"--user-data-dir={tmp_path}/p", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    seen = html.unescape(re.search(r"<body>(.*)</body>", dom, re.S)[1]).strip().split("|")
    assert seen == [TARGET, "true", "1", "true", "<u>.fits"]


def test_serious_warnings_stand_apart_and_name_their_observation(folder):
    page = (folder / "out" / "report_2026-03-14.html").read_text()
    overview, section = page.split("<section ")[1:]
    before, routine = section.split("Routine notes")
    assert page.index('class="grade good"') < page.index("<img")
    assert "No flat matches" in routine
    assert "No flat matches" not in overview + before
    name = re.match(r'id="(.*?)"', section)[1]
    assert f">{name}</a>: Only its name says" in routine
    assert f">{name}</a>: The dark states no exposure time" in overview


def turned_wcs(degrees):
    """A WCS in which north is `degrees` counter-clockwise from +y, and east 90 more."""
    wcs, cos, sin = WCS(naxis=2), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---TAN", "DEC--TAN"], [5, 5]
    wcs.wcs.cd = 1e-6 * np.array([[-cos, -sin], [-sin, cos]])
    return wcs


def test_the_compass_points_north_and_only_where_north_is_known(folder):
    arrows = maps.compass_directions(CCDData(np.zeros((9, 9)), unit="", wcs=turned_wcs(30)))
    assert arrows["N"] == pytest.approx((-0.5, 0.866), abs=1e-3)
    assert arrows["E"] == pytest.approx((-0.866, -0.5), abs=1e-3)
    (product,) = folder.glob("out/*/*/ip2.fits")
    assert maps.compass_directions(read_product(product)) == {}
    page = (folder / "out" / "report_2026-03-14.html").read_text()
    assert "north is not known" in page
    assert "Position angle" not in page


def test_outliers_do_not_set_a_colour_scale():
    values = np.random.default_rng(0).normal(size=1000)
    clean = maps.robust_scale(values)
    values[:10], values[10:20] = 1e9, -1e9
    wild = maps.robust_scale(values)
    assert (wild.vmin, wild.vmax) == pytest.approx((clean.vmin, clean.vmax), rel=0.15)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (9.4123e-6, 4.9e-7, "(9.4 ± 0.5) \N{MULTIPLICATION SIGN} 10⁻⁶"),
        (298.6123, 0.29, "298.61 ± 0.29"),
        (1234.5, 62, "1,230 ± 60"),
        (-0.001, 0.5, "0.0 ± 0.5"),
        (12.345, None, "12.3"),
    ],
)
def test_a_value_has_the_digits_that_its_error_allows(value, error, text):
    assert digits.measured(value, error).replace("\N{NARROW NO-BREAK SPACE}", " ") == text
