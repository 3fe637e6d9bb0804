"""Gives each source file or folder that the manual links to a page, as a repository browser would."""

import html
from collections.abc import Iterator
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

LANGUAGES = {".py": "python", ".toml": "toml", ".json": "json", ".cff": "yaml"}
_linked: dict[str, Path] = {}


def _relink(app: Sphinx, tree: nodes.document) -> None:
    page = app.env.docname
    for link in list(tree.findall(lambda node: isinstance(node, addnodes.download_reference | addnodes.pending_xref))):
        assert isinstance(link, nodes.Element)
        path = ((app.srcdir / page).parent / link["reftarget"]).resolve()
        if link.get("reftype") == "myst" and (path.is_dir() or (path.is_file() and path.suffix in LANGUAGES)):
            name = f"files/{path.relative_to(app.srcdir).as_posix()}"
            _linked[name] = path
            address = app.builder.get_relative_uri(page, name)
            link.replace_self(nodes.reference("", "", *link[0].children, refuri=address, internal=True))


def _pages(app: Sphinx) -> Iterator[tuple[str, dict[str, str], str]]:
    for name, path in _linked.items():
        title = html.escape(name.removeprefix("files/"))
        body = f"<h1>{title}</h1>"
        for file in sorted(path.iterdir()) if path.is_dir() else [path]:
            if language := LANGUAGES.get(file.suffix):
                body += f"<h2>{html.escape(file.name)}</h2>" if path.is_dir() else ""
                body += app.builder.highlighter.highlight_block(file.read_text(encoding="utf-8"), language)  # type: ignore[attr-defined]
        yield name, {"title": title, "body": body}, "page.html"


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _relink, priority=100)  # before Sphinx collects the downloads
    app.connect("html-collect-pages", _pages)
