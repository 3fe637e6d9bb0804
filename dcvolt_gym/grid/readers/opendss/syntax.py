"""Cutting an OpenDSS script into lines, and a line into values, by OpenDSS's own rules."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dcvolt_gym.grid.readers.opendss.vocabulary import spelled_out
from dcvolt_gym.support.errors import InputError, suggest

_CLOSING = {"": "", '"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_BARE = re.compile(r"(?:[^\s,=!/]|/(?!/))*+")
_OPENED = r"""\"[^"]*+|'[^']*+|\([^)]*+|\[[^]]*+|\{[^}]*+"""  # up to the closing mark, which may be missing
_TOKEN = re.compile(rf"(?:(?P<opened>{_OPENED}).?|(?P<bare>{_BARE.pattern}))\s*+(?P<delimiter>[,=]?)\s*+")
_STRAY_NUL = re.compile(r"\x00(?![^\s\x00!])")  # which an editor left after a word, and OpenDSS reads past
_UNSAFE = re.compile(r"[=\x00-\x08\x0a-\x1f\x7f]")


class Value(NamedTuple):
    name: str  # empty where its position says what it is
    text: str
    quote: str = ""  # OpenDSS works out a quoted number as arithmetic

    @property
    def is_yes(self) -> bool:
        return self.text.lower().startswith(("y", "t"))

    def written(self) -> str:
        """Write the value for OpenDSS, in a form that it cannot take for two values or for a file."""
        whole = _CLOSING[self.quote] not in self.text if self.quote else _BARE.fullmatch(self.text)
        if not whole or _UNSAFE.search(self.text) or (not self.quote and self.text[:1] in _CLOSING):
            raise InputError(f"{shown(self.text)} is not understood as one value. Check its quotes and brackets.")
        text = re.sub(r"\s", " ", self.text)
        return f"{self.name}{'=' if self.name else ''}{self.quote}{text}{_CLOSING[self.quote]}"


def shown(text: str) -> str:
    """Make a user's text short and printable enough for a message."""
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line that holds a command, with its number."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), start=1):
        line = _STRAY_NUL.sub(" ", line.lstrip("\0")).strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line  # OpenDSS drops the whole of that line too
        elif line and not line.startswith(("!", "//")):
            yield number, f"~ {line[1:]}" if line[0] == "~" else line


def values_of(line: str) -> list[Value]:
    values, at = [], 0
    while at < len(line) and not line.startswith(("!", "//"), at):
        name = ""
        text, quote, delimiter, at = _token(line, at)
        if delimiter == "=":
            name = text
            text, quote, _, at = _token(line, at)
        values.append(Value(name, text, quote))
    return values


def named(values: list[Value], names: tuple[str, ...], kind: str) -> list[Value]:
    """Give `values` their full names. One without a name takes the name after the last one's."""
    result, position = [], -1
    for value in values:
        if not value.name:
            position += 1
            if position == len(names):
                raise InputError(f"{shown(value.text)} belongs to no {kind}. Write it as name=value.")
        elif name := spelled_out(value.name, names):
            position = names.index(name)
        else:
            raise InputError(f"{shown(value.name)} is no {kind}. {suggest(value.name[:40], names)}")
        result.append(value._replace(name=names[position]))
    return result


def _token(line: str, at: int) -> tuple[str, str, str, int]:
    found = _TOKEN.match(line, at)
    assert found  # it matches nothing too
    quote = found["opened"][0] if found["opened"] else ""
    return found["opened"][1:] if quote else found["bare"], quote, found["delimiter"], found.end()
