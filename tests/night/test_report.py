import html
import os
import re
import shutil
import subprocess

import pytest

from cdisan_reduce.night import reduce_night
from support.nights import write, write_science

TARGET = "../<b>x</b><img src=y>&$^$"

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"""

# The page forbids scripts, so a page around it does the measuring.
PROBE = """<iframe src="out/report_2026-03-14.html" width="400" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.body.textContent = [
    page.querySelector('h2').firstChild.textContent.trim(),
    [...page.images].map(image => image.naturalWidth > 0),
    page.querySelectorAll('.candidates tr').length,
    root.scrollWidth <= root.clientWidth,
    page.querySelector('#bad-files code').textContent,
  ].join('|')"></iframe>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_science(folder / "raw", 96, OBJECT=TARGET, FILTER="<i>")
    write(folder / "raw" / "dark.fits", "dark")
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
    assert seen == [TARGET, ",".join(["true"] * 6), "2", "true", "<u>.fits"]
