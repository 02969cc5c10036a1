"""Build with: python -m sphinx -W --keep-going -b html docs docs/_build/html"""

import re
import sys
from pathlib import Path

import skstate

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "skstate"
author = copyright = "The skstate developers"
release = skstate.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "executed_blocks",
    "public_names",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"
smartquotes = False  # the docstrings quote values, which must stay fit to be copied

# Patterns of Markdown files whose Python blocks are run, from this folder.
executed_pages = ["*.md", "../README.md"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,  # an unchanged example can be broken by a change to the library
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 3600,
    "remove_config_comments": True,
}

html_theme = "furo"
html_title = f"skstate {release}"
html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]


def skip_plumbing(app, what, name, member, skip, options):
    """scikit-learn's routing methods link to its own manual, which is not fetched."""
    return True if name == "get_metadata_routing" or name.endswith("_request") else None


def escape_fitted_names(app, what, name, member, options, lines):
    """In a shape such as (n_iter_ + 1,), reStructuredText would take the name for a link."""
    for at, line in enumerate(lines):
        head, colon, kind = line.partition(" : ")
        lines[at] = head + colon + re.sub(r"(?<=\w)_\b", r"\\_", kind)


def setup(app):
    app.connect("autodoc-process-docstring", escape_fitted_names, priority=400)
    app.connect("autodoc-skip-member", skip_plumbing)
