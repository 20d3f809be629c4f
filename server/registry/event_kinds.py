"""The kinds of event, and how each is put into words."""

from enum import StrEnum, auto


class EventKind(StrEnum):
    PACK_REPLACED = auto()  # or enlarged
    CELL_REPLACED = auto()
    SENSOR_CHANGED = auto()
    CAPACITY_MEASURED = auto()
    NOTE = auto()


TITLES = {
    EventKind.PACK_REPLACED: "Pack replaced or enlarged",
    EventKind.CELL_REPLACED: "Cell replaced",
    EventKind.SENSOR_CHANGED: "Sensor changed",
    EventKind.CAPACITY_MEASURED: "Capacity measured elsewhere",
    EventKind.NOTE: "Note",
}


def in_words(kind: EventKind, capacity_ah: float | None, cell: int | None, note: str) -> str:
    title = f"Cell {cell} replaced" if cell else TITLES[kind]
    if capacity_ah is not None:
        title += f", {capacity_ah:g} Ah" + (" rated" if kind is EventKind.PACK_REPLACED else "")
    return f"{title}: {note}" if note else title
