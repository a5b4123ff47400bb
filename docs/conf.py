"""The site: `python -m sphinx -W docs OUT`. Neither building nor reading it needs a network."""

import sys
from pathlib import Path

import mssim_torch

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "mssim_torch"
release = mssim_torch.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "gallery", "mathml", "links"]
exclude_patterns = ["site", "pictures/*.py"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their pictures, and the tests run them
smartquotes_action = "D"  # dashes alone: a quoted value must stay one that can be pasted

default_role = "py:obj"  # a docstring's `name` is code, and a link if the reference has it
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False  # torch's would tell users to override `forward`
add_module_names = False
napoleon_use_param = False  # which would repeat a line that several arguments share
napoleon_custom_sections = [("Attributes", "params_style")]
python_maximum_signature_line_length = 100

html_theme = "furo"
html_title = f"mssim_torch {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site/static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
