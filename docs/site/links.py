"""Pages and docstrings are written for the repository. This makes their links work in the site."""

import inspect
import re

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment

_PEERS = {
    "pytorch_msssim": "https://github.com/VainF/pytorch-msssim",
    "torchmetrics": "https://github.com/Lightning-AI/torchmetrics",
    "fused_ssim": "https://github.com/rahul-goel/fused-ssim",
    "kornia": "https://github.com/kornia/kornia",
    "monai": "https://github.com/Project-MONAI/MONAI",
    "skimage": "https://github.com/scikit-image/scikit-image",
    "pytorch_ssim": "https://github.com/Po-Hsun-Su/pytorch-ssim",
    "basicsr": "https://github.com/XPixelGroup/BasicSR",
}


def _into_the_site(_: Sphinx, name: str, source: list[str]) -> None:
    """Two things lie beside `docs` in the repository, and within it here."""
    text = re.sub(r"\]\(((?:\.\./)*)\.\./notebooks/", r"](\1notebooks/", source[0])
    source[0] = re.sub(r"\]\(((?:\.\./)*)\.\./CONTRIBUTING", r"](\1contributing", text)


def _as_rst(_: Sphinx, kind: str, name: str, member: object, __: object, lines: list[str]) -> None:
    """Bars of a magnitude stay text, and an adapter's arguments lead to its peer."""
    lines[:] = [line if "\\" in line else re.sub(r"\|(?=\S)", r"\\|", line) for line in lines]
    peer = name.removeprefix("mssim_torch.compat.").split(".")[0]
    if peer in _PEERS and kind in ("function", "class") and callable(member):
        arguments = ", ".join(f"**{each}**" for each in inspect.signature(member).parameters)
        lines += ["", f":Parameters: {arguments} – as in `{peer} <{_PEERS[peer]}>`__.", ""]


def _from_the_top(
    app: Sphinx, env: BuildEnvironment, node: addnodes.pending_xref, text: nodes.Element
) -> nodes.reference | None:
    """A docstring in any module may name `ssim`."""
    if node["refdomain"] != "py":
        return None
    target = f"mssim_torch.{node['reftarget']}"
    domain = env.domains.python_domain
    return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, text)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _into_the_site)
    app.connect("autodoc-process-docstring", _as_rst)
    app.connect("missing-reference", _from_the_top)
    return {"parallel_read_safe": True}
