"""The OpenDSS reader's errors and notices, gathered so that each kind is reported once."""

from collections import defaultdict
from dataclasses import dataclass, field

from dcvolt_gym.grid.readers.netlist import some_of
from dcvolt_gym.support.errors import notify, raise_faults

HOLD_CONTROLS = "voltage-control"  # the value of `ignore`


@dataclass
class Messages:
    subject: str
    may_hold_controls: bool
    defined_at: dict[str, str] = field(default_factory=dict)  # the file and line of each class.name
    faults: list[str] = field(default_factory=list)
    _notes: defaultdict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))

    def note(self, message: str, item: str, where: str = "") -> None:
        """Add `item` to the notice about `message`, with the first place where it was met."""
        self._notes[message].setdefault(item, f"{item} ({where})" if where else item)

    def refuse(self, name: str, fault: str) -> None:
        self.faults.append(f"{self.defined_at[name]}: {name} {fault}" if name in self.defined_at else f"{name} {fault}")

    def hold(self, name: str, reason: str, treatment: str = "keeps the output that the file gives") -> None:
        """Refuse a controller that the model cannot follow, unless the user lets it be held still."""
        if self.may_hold_controls:
            self.note(f"controls that are not modelled are held, since ignoring '{HOLD_CONTROLS}' {treatment}", name)
        else:
            mend = f"Mend that, or add '{HOLD_CONTROLS}' to ignore (--ignore), which {treatment}."
            self.refuse(name, f"is not modelled, since it {reason}. {mend}")

    def raise_faults(self) -> None:
        raise_faults(self.subject, self.faults)

    def give_notices(self) -> None:
        for message, items in self._notes.items():
            notify(f"{self.subject}: {message}: {some_of(list(items.values()))}.")
