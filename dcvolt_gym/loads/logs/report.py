"""The notes, warnings and errors that the reader gives about a log."""

from dataclasses import dataclass, field
from pathlib import Path

from dcvolt_gym.support.errors import InputError, notify

NAMES_SHOWN = 6


@dataclass
class Report:
    path: Path
    part: str = ""  # like "table Power" or "node 3"
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.path} {self.part}".strip()

    @property
    def name(self) -> str:
        return f"{self.path.name} {self.part}".strip()

    def about(self, part: str) -> "Report":
        """Return a report on one part of the file, which adds to the same notes."""
        return Report(self.path, part and f"({part})", self.notes)

    def note(self, sentence: str, *, warn: bool = False) -> None:
        if sentence not in self.notes:
            if warn:
                notify(f"{self.name}: {sentence}")
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        """Keep a note that could change a result, and show it also to someone who only runs a simulation."""
        self.note(sentence, warn=True)

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self}{'' if line is None else f', line {line}'}: {message}")


def listed(names: list[str]) -> str:
    shown = ", ".join(f"'{name[:60]}'" for name in names[:NAMES_SHOWN])
    return shown if len(names) <= NAMES_SHOWN else f"{shown} and {len(names) - NAMES_SHOWN} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
