"""Sphinx's settings for ``make docs``. The README is the first page, and its links give the order of the others."""

import re

import torch_enkbf

project, release = "torch-enkbf", torch_enkbf.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "docs/*.md", "docs/*.rst"]
html_theme, html_title, html_show_copyright, html_copy_source = "furo", project, False, False
myst_heading_anchors = 4

default_role = "literal"
autodoc_member_order, autodoc_typehints, autodoc_preserve_defaults = "bysource", "none", True
autodoc_default_options = {
    "members": True,
    "inherited-members": "Module, IterableDataset, BaseException, tuple",
    "exclude-members": "extra_repr",
}
napoleon_use_ivar, toc_object_entries_show_parents = True, "hide"


def add_contents(app, name, source):
    if name == root_doc:
        pages = dict.fromkeys(
            re.findall(r"\]\((docs/[\w-]+)\.md\)", source[0].partition("## Documentation")[2])
        )
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "docs/reference", "```", ""])


def hide_tuple_fields(app, what, name, member, skip, options):
    """Python gives each field of a named tuple a docstring that says nothing. The class describes them."""
    return skip or (getattr(member, "__doc__", None) or "").startswith("Alias for field")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-skip-member", hide_tuple_fields)
