"""The little of MATLAB that case files use: assignments, arithmetic, matrices and indexing. All else is refused.

A statement that cannot be followed is passed over only where it cannot change what the caller reads.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from dcvolt_gym.support.arrays import Floats, Ints
from dcvolt_gym.support.errors import InputError

# A few lines can ask for endless work or memory. These allow the largest feeder several times over.
MOST_VALUES = 10**8
VALUES_PER_STEP = 20
MOST_NESTING = 40

Constants = Mapping[str, Mapping[str, int]]  # for each function such as idx_bus, its results in order

_CONTINUED = "\v"  # stands for "..." and the line end after it
_STRING = r"""'[^'\n]*'|"[^"\n]*\""""
_NOT_CODE = re.compile(rf"({_STRING})|(\.\.\.[^\n]*\n?)|[%#][^\n]*")
_NOT_BLANK = re.compile(r"[\S\n]")
_NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")
_NUMBER = re.compile(r"(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_NUMBERS_ONLY = re.compile(r"((?:[-+0-9.eE,;\s]++|Inf|NaN)*+)\]")
_TEXT = re.compile(rf"""(?:{_STRING})++|\{{(?:{_STRING}|[^'"{{}}])*+\}}""")
_HEADER = re.compile(r"function\b[^\n;]*")
_NAME_LIST = re.compile(r"\[([\w\s,~]*+)\][^\S\n]*=[^\S\n]*(\w+)(?:\(\))?")
_FILE_END = re.compile(r"(?:(?:return|endfunction|end)\b[\s;]*+)+\Z")
_BETWEEN_STATEMENTS = re.compile(r"[\s;,]*")
_SIGN, _PRODUCT, _POWER = re.compile(r"[-+]"), re.compile(r"\.?[*/]"), re.compile(r"\.?\^")
_NEW_ELEMENT = re.compile(r"[^\S\n]++[-+(]\S")  # between brackets, "a -b" is two elements and "a - b" one
_WHOLE_AXIS = re.compile(r":(?=\s*[,)])")
_HOUSEKEEPING = re.compile(r"(?:clc|close|format|warning|more)\b(?:[^\S\n]++[\w:]++)*+(?=[^\S\n]*+(?:[;,\n]|\Z))")
_CLEAR = re.compile(r"clear(?:vars)?\b((?:[^\S\n]++\w++)*+)(?=[^\S\n]*+(?:[;,\n]|\Z))")
_TOKEN = re.compile(rf"(?<![\w.)\]}}'])(?:{_STRING})++|[=~<>]=|[][(){{}};,=\n]")
_NOTHING = re.compile(r"\s*+(?:\[\s*+\]|''|\"\")\s*+")

_OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_FUNCTIONS = {each: getattr(np, each) for each in ("sqrt", "abs", "sin", "cos", "tan", "asin", "acos", "atan")}
_NAMED_NUMBERS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}


class _NotUnderstoodError(Exception):
    pass


class Wanted(NamedTuple):
    """The variables, and the columns of them, that the caller will read."""

    variables: re.Pattern[str] = re.compile(".*")
    columns: Mapping[str, Collection[int]] = {}  # of a variable of which only some are read, counted from 1


def evaluate(text: str, subject: str, constants: Constants, wanted: Wanted | None = None) -> dict[str, Floats]:
    """Return the numeric variables that `text` leaves behind, each a matrix, under names such as "mpc.bus"."""
    script = _Script(_without_comments(text), constants, wanted or Wanted())
    try:
        with np.errstate(all="ignore"):
            script.run()
    except _NotUnderstoodError as reason:
        before = script.code[: script.at]
        number = min(before.count("\n") + before.count(_CONTINUED), text.rstrip().count("\n"))
        line = " ".join(text.split("\n")[number][:200].split())[:80]
        raise InputError(
            f"{subject}, line {number + 1}: cannot follow the statement '{line}': {reason}. "
            "Mend it, or load the case in MATPOWER and write it out as plain numbers with savecase."
        ) from None
    return script.variables


def _without_comments(text: str) -> str:
    lines, depth = text.replace(_CONTINUED, " ").split("\n"), 0
    for index, line in enumerate(lines):
        depth += line.strip() == "%{"
        if depth:
            depth -= line.strip() == "%}"
            lines[index] = ""
    return _NOT_CODE.sub(lambda found: found[1] or (_CONTINUED if found[2] else ""), "\n".join(lines))


def _outline(code: str, start: int) -> tuple[int | None, int, int] | None:
    """Find where the assignment at `start` has a comma in its index, where its = stands, and where it ends."""
    depth, comma, equals = 0, None, None
    for token in _TOKEN.finditer(code, start):
        depth += (token[0] in ("(", "[", "{")) - (token[0] in (")", "]", "}"))
        if equals is None and (token[0], depth) == (",", 1):
            comma = token.start()
        elif token[0] == "=" and not depth:
            if equals is not None:
                return None
            equals = token.start()
        elif token[0] in (";", ",", "\n") and not depth:
            return None if equals is None else (comma, equals, token.start())
    return None if equals is None or depth else (comma, equals, len(code))


class _Script:
    """A recursive-descent parser that computes as it reads."""

    def __init__(self, code: str, constants: Constants, wanted: Wanted) -> None:
        self.code, self.constants, self.wanted = code, constants, wanted
        self.unresolved: dict[str, tuple[int, _NotUnderstoodError]] = {}  # variables whose statements were not followed
        self.at = self.nesting = self.values = 0
        self.variables: dict[str, Floats] = {}
        self.axis_length: int | None = None  # what `end` means in the present index

    def run(self) -> None:
        self._take(_BETWEEN_STATEMENTS)
        self._take(_HEADER)
        while self._take(_BETWEEN_STATEMENTS) and self._next() and not self._take(_FILE_END):
            self._count_work(0)
            start = self.at
            try:
                self._statement()
                if self._next() not in ("", "\n", ";", ","):
                    raise self._unexpected()
            except _NotUnderstoodError as reason:
                stopped = self.at
                if not self._skip_unread(start, reason):
                    self.at, first = next(iter(self.unresolved.values()), (stopped, reason))
                    raise first from None
        if self.unresolved:
            self.at, first = next(iter(self.unresolved.values()))
            raise first

    def _skip_unread(self, start: int, reason: _NotUnderstoodError) -> bool:
        """Skip an assignment whose target is not read, and forget that target, so that nothing can use it.

        A plain variable, such as a count of generators, is in doubt until a field that is not read proves its purpose.
        """
        stopped, target, parts = self.at, _NAME.match(self.code, start), _outline(self.code, start)
        if target is None or parts is None or self.values > MOST_VALUES:
            return False
        name, (comma, equals, end) = target[0], parts
        if self.code[target.end() : equals].strip()[:1] not in ("", "(", "{"):
            return False
        if not self.wanted.variables.fullmatch(name):
            self.variables.pop(name, None)
        elif _NOTHING.fullmatch(self.code, equals + 1, end) or not self._forget_columns(name, comma, equals):
            return False
        for used in _NAME.findall(self.code, target.end(), end):
            self.unresolved.pop(used, None)
        if "." not in name and name not in self.variables:
            self.unresolved.setdefault(name, (stopped, reason))
        self.at, self.nesting, self.axis_length = end, 0, None
        return True

    def _forget_columns(self, name: str, comma: int | None, equals: int) -> bool:
        """Blank the columns that the index between `comma` and `equals` picks. Return False if any of them is read."""
        if comma is None or name not in self.variables or name not in self.wanted.columns:
            return False
        self.at, self.nesting, self.axis_length = comma + 1, 0, self.variables[name].shape[1]
        try:
            columns = set(self._range().ravel().tolist())
        except _NotUnderstoodError:
            return False
        if self.code[self.at : equals].strip() != ")" or columns.intersection(self.wanted.columns[name]):
            return False
        matrix = self.variables[name]
        self._count_work(matrix.size)
        matrix[:, np.isin(np.arange(1, matrix.shape[1] + 1), list(columns))] = np.nan
        return True

    def _statement(self) -> None:
        if self._take(_HOUSEKEEPING):
            return
        if cleared := self._take(_CLEAR):
            names = set(cleared[1].split()) - {"all", "variables"}
            self._count_work(VALUES_PER_STEP * len(self.variables))
            kept = [name for name in self.variables if names and name.partition(".")[0] not in names]
            self.variables = {name: self.variables[name] for name in kept}
        elif listed := self._take(_NAME_LIST):
            if listed[2] not in self.constants:
                raise _NotUnderstoodError(f"'{listed[2]}' is not known")
            self._define(dict(zip(re.findall(r"\w+|~", listed[1]), self.constants[listed[2]].values(), strict=False)))
        elif (name := found[0] if (found := self._take(_NAME)) else "") == "define_constants":
            for results in self.constants.values():
                self._define(results)
        elif name in self.variables and self._skip("("):
            self._assign_part(self.variables[name])
        elif not (name and self._skip("=")):
            raise _NotUnderstoodError("it is not an assignment to a variable or to a part of one")
        elif self._take(_TEXT):
            self.variables.pop(name, None)
        else:
            self.variables[name] = self._range().copy()

    def _define(self, numbers: Mapping[str, int]) -> None:
        self._count_work(VALUES_PER_STEP * len(numbers))
        self.variables.update({name: np.full((1, 1), float(number)) for name, number in numbers.items()})

    def _assign_part(self, matrix: Floats) -> None:
        rows, columns = self._indices(matrix)
        self._expect("=")
        value, shape = self._range(), (len(rows), len(columns))
        if 1 in shape and value.shape == shape[::-1]:
            value = value.T
        if value.size != 1 and value.shape != shape:
            raise _NotUnderstoodError("its two sides differ in size")
        matrix[np.ix_(rows, columns)] = value

    def _range(self, bracketed: bool = False) -> Floats:
        first = self._sum(bracketed)
        if not self._skip(":"):
            return first
        last = self._sum(bracketed)
        if first.size != 1 or last.size != 1 or not np.isfinite(last - first).all():
            raise _NotUnderstoodError("a range needs a number at each end")
        count = max(int(np.floor(last - first).item()) + 1, 0)
        self._count_work(count)
        return first + np.arange(count)

    def _sum(self, bracketed: bool) -> Floats:
        value = self._product(bracketed)
        while not (bracketed and _NEW_ELEMENT.match(self.code, self.at)) and (sign := self._take(_SIGN)):
            value = self._apply(sign[0], value, self._product(bracketed))
        return value

    def _product(self, bracketed: bool) -> Floats:
        value = self._sign() * self._power(bracketed)
        while operator := self._take(_PRODUCT):
            value = self._apply(operator[0], value, self._sign() * self._power(bracketed))
        return value

    def _power(self, bracketed: bool) -> Floats:
        value = self._operand(bracketed)
        while operator := self._take(_POWER):
            value = self._apply(operator[0], value, self._sign() * self._operand(bracketed))
        return value

    def _sign(self) -> float:
        factor = 1.0
        while sign := self._take(_SIGN):
            factor *= float(f"{sign[0]}1")
        return factor

    def _apply(self, operator: str, left: Floats, right: Floats) -> Floats:
        one_left, one_right = left.size == 1, right.size == 1
        if not {"*": one_left or one_right, "/": one_right, "^": one_left and one_right}.get(operator, True):
            raise _NotUnderstoodError(f"'{operator}' is matrix algebra here; element by element is '.{operator}'")
        if not (one_left or one_right or left.shape == right.shape):
            raise _NotUnderstoodError(f"the two sides of '{operator}' differ in size")
        self._count_work(max(left.size, right.size))
        return np.asarray(_OPERATORS[operator[-1]](left, right))

    def _operand(self, bracketed: bool) -> Floats:
        self.nesting += 1
        if self.nesting > MOST_NESTING:
            raise _NotUnderstoodError("its brackets are nested too deeply")
        if number := self._take(_NUMBER):
            value = np.full((1, 1), float(number[0]))
        elif name := self._take(_NAME):
            value = self._named(name[0], self._next() == "(" and not (bracketed and self.code[self.at] != "("))
        elif self._skip("["):
            value = self._matrix()
        else:
            self._expect("(")
            value = self._range()
            self._expect(")")
        self.nesting -= 1
        self._count_work(value.size)
        return value

    def _named(self, name: str, has_arguments: bool) -> Floats:
        if name in self.variables:
            matrix = self.variables[name]
            return matrix[np.ix_(*self._indices(matrix))] if has_arguments and self._skip("(") else matrix
        if name in _FUNCTIONS and has_arguments:
            return np.asarray(_FUNCTIONS[name](self._operand(bracketed=False)))
        number = self.axis_length if name == "end" else _NAMED_NUMBERS.get(name)
        if number is None:
            raise _NotUnderstoodError(f"'{name}' is not known")
        return np.full((1, 1), float(number))

    def _indices(self, matrix: Floats) -> tuple[Ints, Ints]:
        outer, axes = self.axis_length, []
        for length, closer in zip(matrix.shape, ",)", strict=True):
            self.axis_length = length
            index = np.arange(1.0, length + 1) if self._take(_WHOLE_AXIS) else self._range().ravel(order="F")
            self._expect(closer)
            if not np.all((index >= 1) & (index <= length) & (index == np.floor(index))):
                raise _NotUnderstoodError(f"an index is not a whole number from 1 to {length}")
            axes.append(index.astype(np.int64) - 1)
        self.axis_length = outer
        self._count_work(len(axes[0]) * len(axes[1]) + len(axes[0]) + len(axes[1]))
        return axes[0], axes[1]

    def _matrix(self) -> Floats:
        if (plain := self._plain_matrix()) is not None:
            return plain
        rows: list[Floats] = []
        while self._take(_BETWEEN_STATEMENTS) and not self._skip("]"):
            elements = [self._range(bracketed=True)]
            while (separated := self._next() in ",;\n]" or self.code[self.at].isspace()) and self._row_goes_on():
                elements.append(self._range(bracketed=True))
            if not separated:
                raise self._unexpected()
            if len({len(element) for element in elements}) > 1:
                raise _NotUnderstoodError("the parts of a row differ in height")
            rows.append(np.hstack(elements))
            if rows[-1].shape[1] != rows[0].shape[1]:
                raise _NotUnderstoodError(f"this row has {rows[-1].shape[1]} values, and the first {rows[0].shape[1]}")
        return np.vstack(rows) if rows else np.zeros((0, 0))

    def _row_goes_on(self) -> bool:
        self._skip(",")
        return self._next() not in ("", ";", "\n", "]")

    def _plain_matrix(self) -> Floats | None:
        """Read a matrix of bare numbers without the parser, since nearly all of a case file is such tables."""
        if not (found := _NUMBERS_ONLY.match(self.code, self.at)):
            return None
        rows = [row for row in re.split(r"[;\n]", found[1].replace(",", " ").replace(_CONTINUED, " ")) if row.strip()]
        try:
            matrix = np.loadtxt(rows, ndmin=2) if rows else np.zeros((0, 0))
        except ValueError:
            return None
        self.at = found.end()
        return matrix

    def _count_work(self, values: int) -> None:
        self.values += values + VALUES_PER_STEP
        if self.values > MOST_VALUES:
            raise _NotUnderstoodError(f"the file computes more than {MOST_VALUES:,} values")

    def _after_blanks(self) -> int:
        return found.start() if (found := _NOT_BLANK.search(self.code, self.at)) else len(self.code)

    def _next(self) -> str:
        start = self._after_blanks()
        return self.code[start : start + 1]

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.code, self._after_blanks()):
            self.at = found.end()
        return found

    def _skip(self, character: str) -> bool:
        if found := self._next() == character:
            self.at = self._after_blanks() + 1
        return found

    def _expect(self, character: str) -> None:
        if not self._skip(character):
            raise self._unexpected()

    def _unexpected(self) -> _NotUnderstoodError:
        endings = {"": "the file ends in the middle of it", "\n": "the line ends in the middle of it"}
        return _NotUnderstoodError(endings.get(self._next(), f"{self._next()!r} is not expected there"))
