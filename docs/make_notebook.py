"""Write the tutorial as a notebook.

python docs/make_notebook.py
"""

import json
import re
from pathlib import Path

DOCS = Path(__file__).parent
CODE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
# The notebook draws its own pictures, and needs no link to itself.
ONLY_ON_THE_PAGE = re.compile(r"^!\[.*$|This tutorial is also .*?`\. ", re.M)


def notebook(page: str) -> dict:
    """Return a page's Python blocks as code cells, and the text between them as Markdown."""
    cells, parts = [], CODE.split(ONLY_ON_THE_PAGE.sub("", page))
    parts[1] = "%matplotlib inline\n" + parts[1]
    for number, part in enumerate(parts):
        code = {"cell_type": "code", "execution_count": None, "outputs": []}
        kind = code if number % 2 else {"cell_type": "markdown"}
        if source := part.strip().splitlines(keepends=True):
            cells.append({**kind, "id": f"cell-{number}", "metadata": {}, "source": source})
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    content = notebook((DOCS / "tutorial.md").read_text("utf-8"))
    (DOCS / "tutorial.ipynb").write_text(json.dumps(content, indent=1) + "\n", "utf-8")
