"""Sphinx's settings for `make docs`. The source folder is the repository's root, so links read alike in both."""

import sys
from importlib.metadata import version as installed
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

sys.path.insert(0, str(Path(__file__).parent))

project = "dcvolt-gym"
release = installed(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "navigation", "from_code", "linked_files"]

root_doc = "README"
source_suffix = ".md"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "baselines/**.md", "benchmarks/results/leaderboard.md"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4
myst_enable_extensions = ["deflist"]
smartquotes = False  # it would turn a flag's two hyphens into a dash
highlight_language = "text"
lexers["csv"] = TextLexer()

default_role = "literal"  # docstrings mark code as Markdown does
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
toc_object_entries_show_parents = "hide"
napoleon_numpy_docstring = False
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may describe several

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_show_search_summary = False  # a summary fetches its page, which browsers forbid on file://
html_copy_source = html_show_copyright = html_show_sphinx = html_use_index = html_domain_indices = False
