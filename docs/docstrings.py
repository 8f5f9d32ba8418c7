"""A Sphinx extension that lists the accessors' methods, and marks up docstrings and help."""

import re

import xarray as xr
from myst_parser.mocking import MockRSTParser
from sphinx.util.docutils import SphinxDirective, new_document


class Accessor(SphinxDirective):
    """Each public method of the accessor of this class, under the name by which it is called."""

    required_arguments = 1

    def run(self):
        (holder,) = self.arguments
        names = [name for name in dir(getattr(xr, holder).cssd) if not name.startswith("_")]
        text = "\n\n".join(f".. automethod:: xarray::{holder}.cssd.{name}" for name in names)
        document = new_document(self.get_source_info()[0], self.state.document.settings)
        MockRSTParser().parse(text, document)
        return document.children


def link_pages(_app, _kind, _name, _object, _options, lines):
    lines[:] = [re.sub(r"docs/([\w/-]+)\.md", r":doc:`/\1`", line) for line in lines]


def mark_flags(_app, _context, lines):
    """Or the two hyphens of a flag within a sentence would become a dash."""
    for k, line in enumerate(lines):
        if not line.startswith(".. option::"):
            lines[k] = re.sub(r"--[a-z-]+", r"``\g<0>``", line)


def setup(app):
    app.add_directive("accessor", Accessor)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("sphinx-click-process-description", mark_flags)
    app.connect("sphinx-click-process-options", mark_flags)
    return {"parallel_read_safe": True}
