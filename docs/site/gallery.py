"""Bring the notebooks into the site, and give each link of the gallery a picture."""

import json
import re
from pathlib import Path

from sphinx.application import Sphinx

_NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def _copy_notebooks(app: Sphinx) -> None:
    """Sphinx reads only its own folder. Git ignores the copies."""
    copies = app.srcdir / "notebooks"
    copies.mkdir(exist_ok=True)
    for path in _NOTEBOOKS.glob("*.ipynb"):
        text = path.read_text("utf-8").replace("](../docs/", "](../")
        (copies / path.name).write_text(text, "utf-8")


def _card(link: re.Match[str]) -> str:
    cells = json.loads((_NOTEBOOKS / link["file"]).read_text("utf-8"))["cells"]
    outputs = [each.get("data", {}) for cell in cells for each in cell.get("outputs", [])]
    pictures = ["".join(each["image/png"]).strip() for each in outputs if "image/png" in each]
    largest = max(pictures, key=len)  # photographs, rather than a chart
    return f"- [![](data:image/png;base64,{largest}) {link['title']}](../notebooks/{link['file']})"


def _add_pictures(_: Sphinx, name: str, source: list[str]) -> None:
    if name == "gallery":
        link = r"- \[(?P<title>.*)\]\(\.\./notebooks/(?P<file>.*)\)"
        source[0] = re.sub(link, _card, source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _copy_notebooks)
    app.connect("source-read", _add_pictures, priority=100)
    return {"parallel_read_safe": True}
