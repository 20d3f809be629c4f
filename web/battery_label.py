"""From what a battery's label says to what enrolment needs: its cells from its voltage, and an id from its name."""

import re
import unicodedata
from itertools import count
from typing import Annotated

from pydantic import Field
from sqlalchemy import select
from sqlalchemy.orm import Session

from packwatch.devices.chemistries import BY_NAME
from packwatch.firmware_bridge.formats.base import RESERVED_LEVELS
from packwatch.server import figures
from packwatch.server.discovery.service import ID_STEM_LENGTH
from packwatch.server.errors import Invalid
from packwatch.server.registry.models import ENROLLED, Device
from packwatch.server.registry.schemas import Cells, Chemistry
from packwatch.server.schema import Input

# What makers call the nominal voltage of one cell.
NOMINAL_CELL_V = {
    "lfp": (3.2,),
    "nmc": (3.6, 3.65, 3.7),
    "nca": (3.6, 3.65, 3.7),
    "lco": (3.6, 3.7),
    "lmo": (3.6, 3.7, 3.75),
    "lto": (2.3, 2.4),
    "lead-acid": (2.0,),
    "sodium-ion": (3.0, 3.1),
}
# A round voltage often names only the system that a pack suits. These are the counts that are sold under each.
_LITHIUM_ION = {12: (3, 4), 24: (6, 7), 36: (10,), 48: (13, 14), 60: (16, 17), 72: (20,)}
SOLD_AS = dict.fromkeys(("nmc", "nca", "lco", "lmo"), _LITHIUM_ION) | {
    "lfp": {12: (4,), 24: (8,), 36: (11, 12), 48: (15, 16), 60: (19, 20), 72: (22, 23, 24), 96: (30, 32)},
    "lto": {12: (5, 6), 24: (10, 11, 12), 36: (15, 16), 48: (20, 21, 22)},
    "sodium-ion": {12: (4,), 24: (8,), 36: (12,), 48: (15, 16)},
}


class BatteryLabel(Input):
    chemistry: Chemistry
    nominal_v: Annotated[float, Field(ge=1, le=3000)] | None = None
    cells: Cells | None = None

    def cells_in_series(self) -> int:
        """As given, or else by the voltage. A count is never guessed, since a wrong one spoils every estimate."""
        if self.nominal_v is None:
            if self.cells is None:
                raise Invalid("nominal_v: give this, or the number of cells in series")
            return self.cells
        pack, counts = self._in_words(), _counts(self.chemistry, self.nominal_v)
        if self.cells is not None:
            limits = BY_NAME[self.chemistry]
            is_possible = limits.empty_v < self.nominal_v / self.cells < limits.full_v
            is_exact = bool(counts) and not self.nominal_v.is_integer()
            if self.cells not in counts and (is_exact or not is_possible):
                cells = figures.count(self.cells, "cell")
                raise Invalid(f"cells: {pack} cannot be {cells} in series. Correct one of the two, or leave it empty")
            return self.cells
        if not counts:
            raise Invalid(
                f"nominal_v: {pack} is no whole number of cells. Check the chemistry and that this is not the "
                "charging voltage, or give the number of cells"
            )
        if len(counts) > 1:
            raise Invalid(
                f"cells: {pack} may be {' or '.join(map(str, counts))} cells. Give their number, which the BMS's "
                "app shows, or the exact voltage"
            )
        return counts[0]

    def explained(self) -> str:
        """What the form says while it is being filled in."""
        if self.nominal_v is None:
            return ""
        try:
            return f"{self._in_words()} is {figures.count(self.cells_in_series(), 'cell')} in series."
        except Invalid as error:
            return figures.sentence(str(error).partition(": ")[2])

    def _in_words(self) -> str:
        return f"{self.nominal_v:g} V of {figures.chemistry(self.chemistry)}"


def _counts(chemistry: str, pack_v: float) -> list[int]:
    if pack_v.is_integer() and (sold := SOLD_AS.get(chemistry, {}).get(int(pack_v))):
        return list(sold)
    rounding_v = 0.25 if pack_v.is_integer() else 0.051  # 51.8 V is also written 52 V
    nearest = {cell_v: round(pack_v / cell_v) for cell_v in NOMINAL_CELL_V[chemistry]}
    return sorted({cells for cell_v, cells in nearest.items() if abs(cells * cell_v - pack_v) <= rounding_v})


def free_id(session: Session, name: str) -> str:
    """One that can also serve as the topic prefix."""
    letters = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    stem = "-".join(re.findall(r"[a-z0-9]+", letters))[:ID_STEM_LENGTH].rstrip("-") or "pack"
    taken = {*RESERVED_LEVELS, *session.scalars(select(Device.id).where(Device.id.startswith(stem), ENROLLED))}
    candidates = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    return next(candidate for candidate in candidates if candidate not in taken)
