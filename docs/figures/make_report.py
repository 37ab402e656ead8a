"""Photograph the top of the demo's report, with Chromium.

make demo && python docs/figures/make_report.py demo/reduced/report_2026-03-14.html
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

WIDTH, HEIGHT = 1200, 880  # The overview, and the first observation's images.
FLAGS = ["--headless", "--disable-gpu", "--disable-background-networking", "--hide-scrollbars"]


def main(page):
    """Rewrite report.png beside this script."""
    with tempfile.TemporaryDirectory() as folder:
        shot = Path(folder, "shot.png")
        flags = [*FLAGS, f"--user-data-dir={folder}", f"--screenshot={shot}"]
        flags.append(f"--window-size={WIDTH},{2 * HEIGHT}")
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium does not start as root with it.
        subprocess.run(["chromium", *flags, page.resolve().as_uri()], check=True)
        picture = Image.open(shot).convert("RGB").crop((0, 0, WIDTH, HEIGHT))
    small = picture.quantize(method=Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    small.save(Path(__file__).with_name("report.png"), optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
