"""Warns of faults by scan: of the first at once, and of later ones in ever rarer summaries."""

from dataclasses import dataclass, field

from esl_jax.device.sync.status import Doubts

_FIRST_WAIT, _LONGEST_WAIT = 30, 216_000  # scans between two warnings of one kind: up to an hour at 60 Hz
_MOST_RANGES = 12

_CABLE = "Lower the event rate with --roi or --biases, and check the cable and the recorder's load."
_WIRE = "Check the trigger's wire and its level."
# What the scans did, and what follows from it.
KINDS = {
    "rows": ("lost rows", f"Depth is missing there. {_CABLE}"),
    "hole": ("lost packets", f"Depth is missing there. {_CABLE}"),
    "missing": ("missed trigger pulses", f"Sync bridges the gap. {_WIRE}"),
    "extra": ("had extra trigger pulses", f"Sync passes them over. {_WIRE}"),
}


class ScanList:
    """Scan numbers in rising order, in bounded memory."""

    def __init__(self) -> None:
        self.count = 0
        self._ranges: list[list[int]] = []

    def add(self, number: int) -> None:
        self.count += 1
        if self._ranges and self._ranges[-1][1] == number - 1:
            self._ranges[-1][1] = number
        elif len(self._ranges) < _MOST_RANGES:
            self._ranges.append([number, number])

    def __str__(self) -> str:
        unnamed = self.count - sum(last - first + 1 for first, last in self._ranges)
        named = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in self._ranges)
        return f"{named} and {unnamed} more" if unnamed else named


@dataclass
class _Entry:
    """Scans with one kind of fault, by their numbers and by their places among the sweeps given."""

    numbers: ScanList = field(default_factory=ScanList)
    places: ScanList = field(default_factory=ScanList)
    example: str = ""

    def message(self, kind: str) -> str:
        (did, remedy), many = KINDS[kind], self.numbers.count > 1
        places = "" if str(self.places) == str(self.numbers) else f" ({self.places} without dark periods)"
        example = f"; the first {self.example}" if many else f": it {self.example}"
        return f"Scan{'s' * many} {self.numbers}{places} {did}{example}. {remedy}"


class FaultLog:
    """`Doubts` keeps one message of each kind, which covers the whole stream."""

    def __init__(self, doubts: Doubts) -> None:
        self.strays = self._strays_told = self._scans = 0
        self._doubts = doubts
        self._all: dict[str, _Entry] = {}
        self._untold: dict[str, _Entry] = {}
        self._quiet: dict[str, tuple[int, int]] = {}  # until which scan, and the wait that led there

    def add_scan(self, number: int, faults: dict[str, str]) -> None:
        """Every sweep given, with a phrase for each kind of fault that it has."""
        for kind, phrase in faults.items():
            for entries in (self._all, self._untold):
                entry = entries.setdefault(kind, _Entry(example=phrase))
                entry.numbers.add(number)
                entry.places.add(self._scans)
            self._doubts.said[f"fault: {kind}"] = self._all[kind].message(kind)
        self._scans += 1
        self.tell(all_now=False)

    def tell(self, all_now: bool = True) -> None:
        for kind in [kind for kind in self._untold if all_now or self._is_due(kind)]:
            self._doubts.tell(self._untold.pop(kind).message(kind))
        if self.strays > self._strays_told and (all_now or self._is_due("strays")):
            many, so_far = self.strays > 1, "" if all_now else " so far"
            self._strays_told = self.strays
            message = self._doubts.said["strays"] = (
                f"{self.strays} event{'s' * many} with {'stray timestamps' if many else 'a stray timestamp'} "
                f"{'were' if many else 'was'} dropped{so_far}. If this goes on, check the cable or file."
            )
            self._doubts.tell(message)

    def _is_due(self, kind: str) -> bool:
        until, wait = self._quiet.get(kind, (0, _FIRST_WAIT // 2))
        if self._scans < until:
            return False
        wait = min(2 * wait, _LONGEST_WAIT)
        self._quiet[kind] = self._scans + wait, wait
        return True
