"""What a reader had to assume or leave out, with each kind of remark said once."""

from dataclasses import dataclass, field


@dataclass
class Doubts:
    """A year of daily files would otherwise say the same 365 times."""

    _firsts: dict[str, str] = field(default_factory=dict)
    _places: dict[str, set[str]] = field(default_factory=dict)

    def add(self, place: str, text: str, line: int | None = None, kind: str = "") -> None:
        """Note a doubt about a table. Those of one ``kind``, by default of one text, are merged."""
        kind = kind or text
        where = place if line is None else f"{place}, line {line}"
        self._firsts.setdefault(kind, f"{where}: {text}")
        self._places.setdefault(kind, set()).add(place)

    def messages(self) -> list[str]:
        """Return the first doubt of each kind, with how many more tables have it."""
        messages = []
        for kind, first in self._firsts.items():
            others = len(self._places[kind]) - 1
            tables = "1 more table" if others == 1 else f"{others:,} more tables"
            messages.append(f"{first} The same holds for {tables}." if others else first)
        return messages


def listing(names: list[str], most: int = 8) -> str:
    """Name the first few, in quotes, and count the rest."""
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
