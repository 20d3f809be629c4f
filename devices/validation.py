"""Takes out of a reading what cannot be a measurement, and keeps the rest.

Only what no setting could make right is removed here. Values that are merely implausible are stored, and judged later.
"""

from packwatch.devices.reading import MAX_CELLS, Flag, Reading

EARLIEST_S = 1_577_836_800.0  # 2020-01-01
MAX_AHEAD_S = 60.0
MAX_NUMBER = 2**63 - 2
MAX_FAULTS = 32
MAX_FAULT_LENGTH = 100

CELL_LIMIT_V = 32.7  # cells are stored as 16-bit millivolts, which also holds 12 V and 24 V blocks
PACK_LIMIT_V = 5000.0
CURRENT_LIMIT_A = 100_000.0
TEMPERATURE_RANGE_C = (-100.0, 300.0)

# Registers of all ones or at the end of their range, in the usual scalings, and what absent probes read.
CELL_SENTINELS_V = frozenset({65.535, 6.5535, 32.767, -32.768})
PACK_SENTINELS_V = frozenset({65.535, 655.35, 6553.5})
CURRENT_SENTINELS_A = frozenset({655.35, 6553.5, -6553.5, 3276.7, -3276.8})
TEMPERATURE_SENTINELS_C = frozenset({-39.0, -40.0, -127.0, 6553.5, 3276.7, -273.1, -273.15})
NO_SENTINELS: frozenset[float] = frozenset()

Doubt = tuple[Flag, str]


def validate(reading: Reading, arrived_s: float, wrap_a: float | None = None) -> list[Doubt]:
    """Mend the reading in place, so that it has a time and can be stored. Return what was wrong with it.

    `wrap_a` is the span of a current that is known to wrap round.
    """
    doubts: list[Doubt] = []
    validate_time(reading, arrived_s, doubts)
    validate_values(reading, wrap_a, doubts)
    return doubts


def validate_values(reading: Reading, wrap_a: float | None, doubts: list[Doubt]) -> None:
    if wrap_a:
        _keep_wrapped(reading, wrap_a)
    _validate_number(reading, doubts)
    _validate_list("cells_v", reading.cells_v, -CELL_LIMIT_V, CELL_LIMIT_V, CELL_SENTINELS_V, doubts)
    if reading.cell_min_v is not None or reading.cell_max_v is not None:
        _validate_extremes(reading, doubts)
    _validate_list("temps_c", reading.temps_c, *TEMPERATURE_RANGE_C, TEMPERATURE_SENTINELS_C, doubts)
    if not (reading.pack_v in PACK_SENTINELS_V and _cells_add_up(reading)):
        reading.pack_v = _valid("pack_v", reading.pack_v, -PACK_LIMIT_V, PACK_LIMIT_V, PACK_SENTINELS_V, doubts)
    reading.current_a = _valid(
        "current_a", reading.current_a, -CURRENT_LIMIT_A, CURRENT_LIMIT_A, CURRENT_SENTINELS_A, doubts
    )
    reading.soc_pct = _valid("soc_pct", reading.soc_pct, -10.0, 150.0, NO_SENTINELS, doubts)
    if reading.balancing:
        cells = sorted({cell for cell in reading.balancing if 1 <= cell <= MAX_CELLS})
        if len(cells) < len(reading.balancing):
            doubts.append((Flag.BAD_FIELD, f"balancing must name each cell once, from 1 to {MAX_CELLS}"))
        reading.balancing = cells
    if reading.faults:
        faults = [printable(fault[:MAX_FAULT_LENGTH]) for fault in reading.faults[:MAX_FAULTS]]
        if faults != reading.faults:
            reason = f"faults were cut to {MAX_FAULTS} texts of {MAX_FAULT_LENGTH} printable characters"
            doubts.append((Flag.BAD_FIELD, reason))
        reading.faults = faults


def printable(text: str) -> str:
    """The text with a replacement character for each one that a database or a log could trip over."""
    return text if text.isprintable() else "".join(c if c.isprintable() else "\ufffd" for c in text)


def validate_time(reading: Reading, arrived_s: float, doubts: list[Doubt]) -> bool:
    """Returns whether it keeps a time of its own."""
    ts, latest_s = reading.ts, arrived_s + MAX_AHEAD_S
    if ts is None:
        reading.ts = arrived_s
        doubts.append((Flag.NO_TIME, "no ts, so the time of arrival is used"))
    elif EARLIEST_S <= ts <= latest_s:
        return True
    elif EARLIEST_S <= ts / 1000 <= latest_s:
        reading.ts = ts / 1000
        doubts.append((Flag.BAD_TIME, f"ts {ts:.0f} was read as milliseconds; send seconds"))
        return True
    else:
        reading.ts = arrived_s
        why = "more than a minute ahead" if ts > latest_s else "before 2020"
        doubts.append((Flag.BAD_TIME, f"ts {ts:.12g} is {why}, so the time of arrival is used; set the node's clock"))
    return False


def _keep_wrapped(reading: Reading, wrap_a: float) -> None:
    """Unsigned, the least discharge is all ones, and in 32 bits any is out of range. Unwrapped, it is the same."""
    amps = reading.current_a
    if amps and wrap_a / 2 < amps < wrap_a and (amps in CURRENT_SENTINELS_A or amps > CURRENT_LIMIT_A):
        reading.current_a = round(amps - wrap_a, 6)


def _validate_number(reading: Reading, doubts: list[Doubt]) -> None:
    boot, seq = reading.boot, reading.seq
    if boot is not None and seq is not None and not (0 <= boot <= MAX_NUMBER and 0 <= seq <= MAX_NUMBER):
        reading.boot = reading.seq = None
        doubts.append((Flag.BAD_FIELD, f"boot and seq must lie between 0 and {MAX_NUMBER}"))


def _validate_extremes(reading: Reading, doubts: list[Doubt]) -> None:
    low_v = _valid("cell_min_v", reading.cell_min_v, -CELL_LIMIT_V, CELL_LIMIT_V, CELL_SENTINELS_V, doubts)
    high_v = _valid("cell_max_v", reading.cell_max_v, -CELL_LIMIT_V, CELL_LIMIT_V, CELL_SENTINELS_V, doubts)
    if low_v is not None and high_v is not None and low_v > high_v:
        low_v, high_v = high_v, low_v
        doubts.append((Flag.BAD_FIELD, "cell_min_v is above cell_max_v, so the two were swapped"))
    reading.cell_min_v, reading.cell_max_v = low_v, high_v


def _cells_add_up(reading: Reading) -> bool:
    """A pack of 20 LFP cells can truly stand at 65.535 V."""
    return reading.pack_v is not None and abs(sum(v or 0.0 for v in reading.cells_v or ()) - reading.pack_v) < 1.0


def _validate_list(
    name: str,
    values: list[float | None] | None,
    low: float,
    high: float,
    sentinels: frozenset[float],
    doubts: list[Doubt],
) -> None:
    if not values:
        return
    for index, value in enumerate(values):
        if value is not None and (not low <= value <= high or value in sentinels):
            values[index] = _valid(f"{name} number {index + 1}", value, low, high, sentinels, doubts)


def _valid(
    name: str, value: float | None, low: float, high: float, sentinels: frozenset[float], doubts: list[Doubt]
) -> float | None:
    if value is None or value != value:
        return None
    if value in sentinels:
        doubts.append((Flag.SENTINEL, f"{name} is {value:g}, which stands for no value"))
        return None
    if not low <= value <= high:
        doubts.append((Flag.BAD_FIELD, f"{name} is {value:g}, outside {low:g} to {high:g}; check its unit"))
        return None
    return value
