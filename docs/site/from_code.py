"""Fills api.md from the docstrings, and commands.md from the commands' help."""

import inspect
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import typer
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.ext.autodoc.mock import mock
from sphinx.util.inspect import signature, stringify_signature

import dcvolt_gym
from dcvolt_gym.cli.app import app as commands

# Names in `dcvolt_gym.__all__` that no group lists come last, so none can be left out.
GROUPS = {
    "Environments": "make make_vec parallel_env with_features LocalFeatures",
    "What they return": "envs.single.VoltageEnv envs.vector.VoltageVectorEnv envs.parallel.VoltageParallelEnv",
    "Policies": "Policy Context per_agent make_policy from_sb3 as_policy evaluate",
    "Training": "learn.vec_env.make_vec_env learn.torchrl_env.TorchRLEnv learn.export"
    " learn.differentiable_env.DifferentiableEnv",
    "Scenarios and data": "Scenario load_scenario read_feeder read_trace",
    "Errors and warnings": "InputError NotApplicable Notice",
}
WITH_METHODS = {"Policy"}
TRAINING_LIBRARIES = ["torch", "torchrl", "tensordict", "stable_baselines3", "sb3_contrib"]


def _api() -> Iterator[str]:
    groups = {title: names.split() for title, names in GROUPS.items()}
    if rest := sorted(set(dcvolt_gym.__all__).difference(*groups.values())):
        groups["Other names"] = rest
    for title, names in groups.items():
        yield f"## {title}"
        for name in names:
            module, _, short = f"dcvolt_gym.{name}".rpartition(".")
            kind = "class" if short[0].isupper() else "function"
            members = "\n   :members:" if name in WITH_METHODS else ""
            yield f"```{{eval-rst}}\n.. auto{kind}:: {module}.{short}{members}\n```"


def _escaped(text: str) -> str:
    return re.sub(r"([*_<\[])", r"\\\1", text)


def _command(command: Any, context: typer.Context) -> Iterator[str]:
    members = getattr(command, "commands", {})
    if not members:
        yield f"## {context.command_path}"
        yield _escaped(inspect.cleandoc(command.help))
        yield f"```text\n{context.command_path} {' '.join(command.collect_usage_pieces(context))}\n```"
        records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
        yield "\n\n".join(f"`{flags}`\n: {_escaped(meaning)}" for flags, meaning in records)
    for name, member in members.items():
        yield from _command(member, typer.Context(member, parent=context, info_name=name))


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "docs/api":
        source[0] = "\n\n".join([source[0], *_api()])
    elif page == "docs/commands":
        root = typer.main.get_command(commands)
        source[0] = "\n\n".join([source[0], *_command(root, typer.Context(root, info_name="dcvolt"))])


def _list_table(table: re.Match[str]) -> str:
    head, _, *rows = (line.strip("| ").split(" | ") for line in table[0].splitlines())
    return ".. list-table::\n   :header-rows: 1\n\n" + "".join(
        "   * - " + "\n     - ".join(row) + "\n" for row in (head, *rows)
    )


def _from_markdown(app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]) -> None:
    """Turn a docstring's Markdown tables, and its mentions of the manual's pages, into reStructuredText."""
    text = re.sub(r"(?m)(^\|.*\|\n)+", _list_table, "\n".join(lines))
    lines[:] = re.sub(r"\b(docs/[\w-]+)\.md", r":doc:`/\1`", text).split("\n")


def _own_signature(app: Sphinx, what: str, name: str, thing: Any, *_: object) -> tuple[str, None] | None:
    """Return the signature of a class whose base is a stand-in, which would otherwise show the stand-in's."""
    if what == "class" and hasattr(thing, "__sphinx_mock__"):
        return stringify_signature(signature(thing.__init__, bound_method=True), False, False), None
    return None


def _dashes(app: Sphinx, tree: nodes.document) -> None:
    """Sphinx parts a parameter from its meaning with two hyphens, which only `smartquotes` would make a dash."""
    for field in tree.findall(nodes.field_body):
        for text in list(field.findall(nodes.Text)):
            if " -- " in text:
                text.parent.replace(text, nodes.Text(text.replace(" -- ", ": ", 1)))


def setup(app: Sphinx) -> None:
    # `autodoc_mock_imports` would still import torch where it is installed, which doubles the build's time.
    stand_ins = ExitStack()
    stand_ins.enter_context(mock(TRAINING_LIBRARIES))
    app.connect("build-finished", lambda *_: stand_ins.close())
    app.connect("autodoc-process-signature", _own_signature)
    app.connect("source-read", _fill)
    app.connect("doctree-read", _dashes)
    app.connect("autodoc-process-docstring", _from_markdown)
