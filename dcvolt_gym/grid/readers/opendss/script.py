"""Following an OpenDSS script, and writing out only what builds its circuit.

A script is a program: it can run commands, load libraries and write files. So OpenDSS never sees a user's line. It is
given lines that are written here, from known words spelled out in full, and each names the object that it acts on.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dcvolt_gym.grid.readers.opendss import vocabulary as words
from dcvolt_gym.grid.readers.opendss.arrays import with_data
from dcvolt_gym.grid.readers.opendss.files import Files, locate
from dcvolt_gym.grid.readers.opendss.messages import Messages
from dcvolt_gym.grid.readers.opendss.syntax import Value, lines_of, named, shown, values_of
from dcvolt_gym.support import limits
from dcvolt_gym.support.errors import FAULTS_SHOWN, InputError, suggest

_VARIABLE = re.compile(r"(?<![^\s,|=])@\w+")
_SOURCE = "vsource.source"  # which `New Circuit` makes
_SKIPPED = "lines and settings that only report, draw or save are skipped"


class Command(NamedTuple):
    text: str
    where: str


class Script(NamedTuple):
    commands: list[Command]
    controllers: dict[str, dict[str, Value]]  # the properties of each enabled one of DISPATCH_CLASSES


class _Statement(NamedTuple):
    verb: str
    target: str  # class.name, or empty
    values: list[Value]
    where: str
    folder: Path


class _FatalScriptError(InputError):
    """A fault that already has its file and line, and ends the reading."""


def read_script(path: Path, text: str, messages: Messages) -> Script:
    """Find the commands that build the circuit of the master file `path`, whose content is `text`."""
    reader = _Reader(messages, path.parent, path.parent)
    reader.files.count(len(text))
    try:
        reader.follow(path, text)
        commands = reader.commands()
    except _FatalScriptError:
        commands = []
    if not messages.faults and _SOURCE not in messages.defined_at:
        messages.faults.append("it has no `New Circuit` line. Give the master file, which redirects to the others.")
    enabled = {name: own for name, own in reader.withheld.items() if own["enabled"].is_yes}
    for name in enabled:
        if (kind := name.partition(".")[0]) in words.UNMODELLED_CLASSES:
            mend = "Remove or disable it, or give it as a load or a generator."
            messages.faults.append(f"{messages.defined_at[name]}: the class {kind} is not modelled. {mend}")
    messages.raise_faults()
    for moved in reader.files.moved:
        messages.note("paths of another machine are read from here", moved)
    return Script(commands, enabled)


@dataclass
class _Reader:
    messages: Messages
    home: Path
    folder: Path  # which relative paths start from
    files: Files = field(default_factory=Files)
    statements: list[_Statement] = field(default_factory=list)
    withheld: dict[str, dict[str, Value]] = field(default_factory=dict)  # the properties of WITHHELD_CLASSES' objects
    variables: dict[str, Value] = field(default_factory=dict)
    open_files: list[Path] = field(default_factory=list)
    active: str | None = ""  # the object that `~` continues; None after a line that was refused
    where: str = ""

    def follow(self, path: Path, text: str) -> None:
        self.open_files.append(path.resolve())
        name = path.relative_to(self.home) if path.is_relative_to(self.home) else path
        for number, line in lines_of(text):
            self.where = f"{name} line {number}"
            with self._noting_faults(self.where):
                self._interpret([self._substituted(value) for value in values_of(line)])
        self.open_files.pop()

    def commands(self) -> list[Command]:
        # A snapshot reads a load shape only if it is in kW: its peak then replaces the power of its loads.
        shapes_count = any(
            value.name == "useactual" and value.is_yes for statement in self.statements for value in statement.values
        )
        commands, with_hours = [], set[str]()
        for verb, target, values, where, folder in self.statements:
            with self._noting_faults(where):
                if verb == "clear":
                    with_hours.clear()
                if target.startswith("loadshape.") and not shapes_count:
                    values = []
                parts = [verb, Value("", target, '"').written()] if target else [verb]
                for value in values:
                    if unknown := "@" in value.text and _VARIABLE.search(value.text):
                        raise InputError(f"the variable {shown(unknown[0])} has no value. Give it one with Var.")
                    parts += [each.written() for each in with_data(target, value, folder, self.files, with_hours)]
                commands.append(Command(" ".join(parts), where))
        return commands

    @contextmanager
    def _noting_faults(self, where: str) -> Iterator[None]:
        try:
            yield
        except _FatalScriptError:
            raise
        except InputError as error:
            self.messages.faults.append(f"{where}: {error}")
            if self.files.exhausted or len(self.messages.faults) >= FAULTS_SHOWN:
                raise _FatalScriptError from None

    def _interpret(self, values: list[Value]) -> None:
        first, *rest = values
        if first.name:  # Class.name.property=value
            target, _, name = first.name.rpartition(".")
            self._edit("edit", self._select(target) if target else self.active, [first._replace(name=name), *rest])
            return
        match command := words.spelled_out(first.text, words.COMMANDS):
            case "new":
                self._new(_object_of(command, rest), rest[1:])
            case "edit":
                self._edit(command, self._select(_object_of(command, rest)), rest[1:])
            case "more" | "m" | "~":
                self._edit("edit", self.active, rest)
            case "select":
                self._select(_object_of(command, rest))
            case "batchedit":
                kind, _, pattern = _object_of(command, rest).partition(".")
                self._edit(command, f"{self._class_of(kind)}.{pattern}", rest[1:])
                self.active = ""
            case "enable" | "disable" | "open" | "close":
                self._switch(command, self._select(_object_of(command, rest)), rest[1:])
            case "set" | "solve":
                self._set(rest)
                if command == "solve":
                    self._emit(command)
            case "setkvbase":
                self._emit(command, values=named(rest, ("bus", "kvll", "kvln"), "setting of SetkVBase"))
            case "redirect" | "compile":
                self._redirect(command, _object_of(command, rest))
            case "cd":
                self._change_folder(_object_of(command, rest))
            case "var":
                self.variables |= {value.name.lower(): value for value in rest if value.name}
            case "clear" | "clearall":
                self.messages.defined_at.clear()
                self.withheld.clear()
                self.active = ""
                self._emit("clear")
            case None:
                hint = "Begin the line with a command, with ~ to continue the last one, or with ! for a comment."
                raise InputError(f"{shown(first.text)} is no OpenDSS command. {hint}")
            case _ if command in words.PLAIN_COMMANDS:
                self._emit(command)
            case "reset":
                # Switches and capacitors go back to their normal state. Meters and monitors do not bear on the circuit.
                for what in ("faults", "controls"):
                    if not rest or rest[0].text[:1].lower() == what[0]:
                        self._emit(command, values=[Value("", what)])
            case _ if command in words.REPORT_COMMANDS:
                self.messages.note(_SKIPPED, command, self.where)
                self._follow_report(command, rest[0].text.lower() if rest else "")
            case "doscmd":
                raise InputError("DOScmd runs a program, which reading a feeder never does. Remove the line.")
            case _:
                raise InputError(
                    f"the command {command} is not supported. Remove it, or run the script in OpenDSS and read what "
                    "`Save Circuit` writes."
                )

    def _follow_report(self, command: str, subject: str) -> None:
        """A report on one object makes it the active one, and a report that goes through many leaves any of them."""
        if command in ("?", "dump"):
            name = subject.rpartition(".")[0] if command == "?" else subject
            kind = (self.active or "").partition(".")[0]
            known = [each for each in (name, f"{kind}.{name}") if each in self.messages.defined_at]
            self.active = known[0] if known else "" if "*" in name else self.active
        elif command == "save" or command.startswith("calcincmatrix"):
            self.active = ""

    def _emit(self, verb: str, target: str = "", values: list[Value] | None = None) -> None:
        self.statements.append(_Statement(verb, target, values or [], self.where, self.folder))

    def _substituted(self, value: Value) -> Value:
        if "@" not in value.text:
            return value

        def content(found: re.Match[str]) -> str:
            text = self.variables.get(found[0].lower(), Value("", found[0])).text
            self.files.count(len(text))
            return text

        quote = value.quote or self.variables.get(value.text.lower(), value).quote
        return Value(value.name, _VARIABLE.sub(content, value.text), quote)

    def _class_of(self, kind: str) -> str:
        kind = kind.lower()
        if kind not in (*words.CLASSES, *words.UNMODELLED_CLASSES):
            raise InputError(f"{shown(kind)} is no class of OpenDSS. {suggest(kind[:40], words.CLASSES)}")
        return kind

    def _select(self, written: str) -> str:
        """Make an object the active one. Without a class, it is of the same class as the last."""
        last, self.active = self.active or "", None
        kind, dot, name = written.lower().partition(".")
        if not dot and last:
            kind, name = last.partition(".")[0], kind
        if not name:
            raise InputError(f"{shown(written)} lacks a class or a name. Write both, as in Line.L1.")
        self.active = _SOURCE if kind == "circuit" else f"{self._class_of(kind)}.{name}"
        return self.active

    def _new(self, written: str, values: list[Value]) -> None:
        target = self._select(written)
        kind = target.partition(".")[0]
        is_first = target not in self.messages.defined_at
        self.messages.defined_at.setdefault(target, self.where)
        if written.lower().startswith("circuit."):
            self._emit("new", written.lower(), self._properties(kind, values))
        elif kind in ("line", "linecode") and is_first:
            # OpenDSS's default of 400 A cannot be told from a stated rating afterwards, so it is cleared.
            self._emit("new", target, [Value("normamps", "0"), *self._properties(kind, values)])
        else:
            self._edit("new", target, values)

    def _edit(self, verb: str, target: str | None, values: list[Value]) -> None:
        if target is None:
            return
        if not target:
            raise InputError("no object comes before this line, so it continues nothing. Begin it with New or Edit.")
        kind = target.partition(".")[0]
        if kind in words.REPORT_CLASSES:
            self.messages.note(_SKIPPED, kind, self.where)
        elif kind in words.WITHHELD_CLASSES:
            if verb == "new":
                self.withheld[target] = {"enabled": Value("", "yes")}
            given = {re.sub("^en[abled]*$", "enabled", each.name.lower()): each for each in values}
            # A pattern is not matched here: unless it takes all, it is followed only where it enables.
            takes_all = target.endswith("..*") or given.get("enabled", Value("", "")).is_yes
            for name, own in self.withheld.items():
                if name == target or (verb == "batchedit" and takes_all and name.startswith(f"{kind}.")):
                    own.update(given)
        elif kind in words.EMPTY_CLASSES:
            if verb == "new":
                self._emit(verb, target)
        elif verb == "edit" and target not in self.messages.defined_at and kind not in ("loadshape", "tcc_curve"):
            self.messages.note("edits of objects that do not exist do nothing, as in OpenDSS", target, self.where)
        else:
            self._emit(verb, target, self._properties(kind, values))

    def _properties(self, kind: str, values: list[Value]) -> list[Value]:
        kept = []
        for value in named(self._up_to_empty(values), words.PROPERTIES[kind], f"property of a {kind}"):
            if value.name in words.LIBRARY_PROPERTIES:
                if value.text.lower() != "none":
                    raise InputError(f"{value.name} loads a library, which reading a feeder never does. Remove it.")
            elif value.name == "debugtrace":
                if value.is_yes:
                    self.messages.note(_SKIPPED, value.name, self.where)
            elif value.name == "action" and _saves(kind, value):
                self.messages.note(_SKIPPED, f"a {kind}'s action", self.where)
            elif value.name not in words.IDLE_PROPERTIES:
                kept.append(value)
        return kept

    def _up_to_empty(self, values: list[Value]) -> list[Value]:
        end = next((at for at, value in enumerate(values) if not value.text), len(values))
        if any(value.text for value in values[end:]):
            self.messages.note("an empty value ends its line, as in OpenDSS, and the rest is not read", self.where)
        return values[:end]

    def _switch(self, command: str, target: str, values: list[Value]) -> None:
        kind, _, name = target.partition(".")
        if name != "*" and target not in self.messages.defined_at:
            raise InputError(f"there is no {shown(target)} to {command}. Check its name.")
        if kind in words.WITHHELD_CLASSES:
            state = Value("enabled", "yes" if command in ("enable", "close") else "no")
            self._edit("batchedit" if name == "*" else "edit", target.replace(".*", "..*"), [state])
        elif kind in words.PROPERTIES:
            # OpenDSS takes the terminal and the conductor by position, whatever they are called.
            self._emit(command, target, [value._replace(name="") for value in values[:2]])

    def _set(self, values: list[Value]) -> None:
        for value in named(self._up_to_empty(values), words.OPTIONS, "option of Set"):
            if value.name == "mode":  # any mode resets the controls
                self._emit("set", values=[Value("mode", "snapshot")])
            if value.name in words.CIRCUIT_OPTIONS:
                self._emit("set", values=[value])
            elif value.name in ("object", "element"):
                self._select(value.text)
            elif value.name == "datapath":
                self._change_folder(value.text)
            elif value.name in words.REFUSED_OPTIONS:
                raise InputError(f"Set {value.name} is not supported. Name each object in full, as in Line.L1.")
            elif value.name not in words.STUDY_OPTIONS:
                self.messages.note(_SKIPPED, f"set {value.name}", self.where)
            elif value.name != "mode" or not value.text.lower().startswith("s"):
                message = "the circuit is read as a snapshot at nominal load, so settings of other studies are skipped"
                self.messages.note(message, value.name, self.where)

    def _change_folder(self, written: str) -> None:
        if folder := locate(self.folder, written):
            self.folder = folder
        else:
            self.messages.note("changes to folders that do not exist here are skipped", self.where)

    def _redirect(self, command: str, written: str) -> None:
        path = self.files.find(self.folder, written)
        if path.resolve() in self.open_files:
            raise InputError(f"{path.name} is already being read, so the redirects loop. Remove this one.")
        if len(self.open_files) > limits.REDIRECT_DEPTH:
            raise InputError(f"redirects nest deeper than the limit of {limits.REDIRECT_DEPTH}. Join some files.")
        text = self.files.text(path)
        before, self.folder = self.folder, path.parent
        self.follow(path, text)
        self.folder = before if command == "redirect" else path.parent


def _saves(kind: str, action: Value) -> bool:
    """Whether an action may write a file. Those of switches open and close."""
    return kind == "energymeter" or (kind == "loadshape" and not action.text.lower().startswith("n"))


def _object_of(command: str, values: list[Value]) -> str:
    if not values or not values[0].text:
        raise InputError(f"{command} names nothing. Say what it acts on.")
    return values[0].text
