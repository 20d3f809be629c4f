"""The profile of a kind of cell, and its file.

Voltages are those of one cell. Resistances are multiplied by the rated capacity (ohm Ah, which is volts
per C of current), so one profile serves a pack of any size.

Profile files are a stored format: a later release may add optional fields, and must open every earlier file.
"""

import json
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated

import msgspec
from msgspec import Meta

from packwatch.devices.errors import PackwatchError
from packwatch.devices.method_parameters import OneRc, PulseNetwork, VoltageCurve

FORMAT_VERSION = 1
MAX_PROFILE_BYTES = 1_000_000
MAX_OCV_POINTS = 128
MAX_TABLE_POINTS = 32
LANDMARKS_PCT = (3.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 80.0, 90.0, 97.0)

# Every number has both bounds, which also refuses NaN and infinity.
Percent = Annotated[float, Meta(ge=0, le=100)]
CellVolts = Annotated[float, Meta(ge=0.1, le=20)]
Celsius = Annotated[float, Meta(ge=-100, le=200)]
Table = tuple[tuple[Annotated[float, Meta(ge=0, le=1000)], ...], ...]


def _require_rising(name: str, values: tuple[float, ...]) -> None:
    for before, after in pairwise(values):
        if after <= before:
            raise ValueError(f"{name} must rise from each point to the next, but {after:g} follows {before:g}")


class OcvCurve(msgspec.Struct, frozen=True, kw_only=True):
    """The rested voltage, midway between its values after charging and after discharging; linear between points."""

    soc_pct: Annotated[tuple[Percent, ...], Meta(min_length=2, max_length=MAX_OCV_POINTS)]
    voltage_v: tuple[CellVolts, ...]
    sigma_v: tuple[Annotated[float, Meta(ge=1e-4, le=5)], ...]  # how far a real cell may lie from each point

    def __post_init__(self) -> None:
        if not len(self.soc_pct) == len(self.voltage_v) == len(self.sigma_v):
            raise ValueError("soc_pct, voltage_v and sigma_v must be of one length")
        if (self.soc_pct[0], self.soc_pct[-1]) != (0, 100):
            raise ValueError("soc_pct must run from 0 to 100")
        _require_rising("soc_pct", self.soc_pct)
        _require_rising("voltage_v", self.voltage_v)


class Overvoltage(msgspec.Struct, frozen=True, kw_only=True):
    """What a current adds to the rested voltage. Each table has a row per temperature and a column per SOC."""

    soc_pct: Annotated[tuple[Percent, ...], Meta(min_length=1, max_length=MAX_TABLE_POINTS)]
    temperature_c: Annotated[tuple[Celsius, ...], Meta(min_length=1, max_length=MAX_TABLE_POINTS)]
    series_ohm_ah: Table
    rc_8s_ohm_ah: Table
    rc_60s_ohm_ah: Table
    rc_600s_ohm_ah: Table
    hysteresis_v: Table  # half the gap between the rested voltages after charging and after discharging

    @property
    def tables(self) -> tuple[Table, ...]:
        return self.series_ohm_ah, self.rc_8s_ohm_ah, self.rc_60s_ohm_ah, self.rc_600s_ohm_ah, self.hysteresis_v

    def __post_init__(self) -> None:
        _require_rising("soc_pct", self.soc_pct)
        _require_rising("temperature_c", self.temperature_c)
        rows, columns = len(self.temperature_c), len(self.soc_pct)
        if any(len(table) != rows or any(len(row) != columns for row in table) for table in self.tables):
            raise ValueError(f"each table must have {rows} rows (one per temperature) of {columns} (one per SOC)")


class Uncertainty(msgspec.Struct, frozen=True, kw_only=True):
    """How far a real pack may lie from the profile: one sigma, in percent of the profile's own figure."""

    resistance_pct: Annotated[float, Meta(ge=0.1, le=300)]  # before any is learned from the pack
    overvoltage_pct: Annotated[float, Meta(ge=0.1, le=300)]  # what remains once its resistance is learned
    capacity_pct: Annotated[float, Meta(ge=0.1, le=50)]  # of the rated capacity
    scale_pct: Annotated[float, Meta(ge=0, le=50)] = (
        0.0  # in points: the error of its SOC scale, which never averages out
    )


class Spread(msgspec.Struct, frozen=True, kw_only=True):
    """How a real pack's capacity and SOC scale may differ from the profile's.

    A landmark is a point of the curve. Every pack passes it, but each at an SOC of its own, which the filter learns.
    """

    landmarks_pct: tuple[Annotated[float, Meta(gt=0, lt=100)], ...]
    health_pct: Annotated[float, Meta(ge=5, le=2000)] = 100.0  # the capacity to expect, over the rated one
    # Independent errors of one sigma. Each row: that of the capacity, then that of each landmark's SOC.
    modes_pct: Annotated[tuple[tuple[Annotated[float, Meta(ge=-1000, le=1000)], ...], ...], Meta(max_length=32)]
    noise_v: tuple[Annotated[float, Meta(ge=1e-4, le=5)], ...]  # what remains of `sigma_v` once those are known
    roughness_pct: Annotated[float, Meta(ge=0, le=50)] = 0.0  # and what remains to either side, between landmarks

    def __post_init__(self) -> None:
        count = len(LANDMARKS_PCT)
        if len(self.landmarks_pct) != count or not self.modes_pct or any(len(m) != count + 1 for m in self.modes_pct):
            raise ValueError(f"there must be {count} landmarks, and one or more modes of {count + 1} numbers each")
        _require_rising("landmarks_pct", self.landmarks_pct)


class Profile(msgspec.Struct, frozen=True, kw_only=True):
    """All that the estimators assume about a kind of cell."""

    format_version: Annotated[int, Meta(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    name: Annotated[str, Meta(min_length=1, max_length=200)]
    chemistry: str
    source: Annotated[str, Meta(max_length=2000)]  # where the curve came from
    capacity_ah: Annotated[float, Meta(gt=0, le=1e6)] | None = None  # rated, of the pack that it was fitted to
    empty_v: CellVolts  # where a discharge ends
    full_v: CellVolts  # where a charge ends
    charge_efficiency_pct: Annotated[float, Meta(ge=50, le=100)] = 100.0
    ocv: OcvCurve
    overvoltage: Overvoltage
    uncertainty: Uncertainty
    one_rc: OneRc | None = None
    voltage_curve: VoltageCurve | None = None
    pulse_network: PulseNetwork | None = None
    spread: Spread | None = None

    def __post_init__(self) -> None:
        if self.empty_v >= self.full_v:
            raise ValueError("empty_v must be below full_v")
        if self.spread and len(self.spread.noise_v) != len(self.ocv.soc_pct):
            raise ValueError("spread.noise_v must have a value for each point of the curve")
        if not re.fullmatch("[a-z0-9][a-z0-9-]{0,31}", self.chemistry):
            raise ValueError("chemistry must be up to 32 small letters, digits and hyphens, such as lfp")
        if not re.sub("[\n\xa0]", " ", self.name + self.source).isprintable():
            raise ValueError("name and source must be printable text")


def parse_profile(content: bytes | str | Mapping[str, object]) -> Profile:
    """Read and check a profile file's content, or the JSON object in it."""
    fields = content if isinstance(content, Mapping) else _decode(content)
    version = fields.get("format_version") if isinstance(fields, Mapping) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise PackwatchError(
            f"The profile is in a newer format than this release reads (up to {FORMAT_VERSION}): upgrade Packwatch."
        )
    try:
        return msgspec.convert(fields, Profile)
    except (msgspec.ValidationError, UnicodeError) as error:
        raise PackwatchError(f"The profile is not valid: {error}") from error


def dump_profile(profile: Profile) -> bytes:
    """The content of the profile's file."""
    return msgspec.json.format(msgspec.json.encode(profile), indent=0) + b"\n"


def _decode(content: bytes | str) -> object:
    if len(content) > MAX_PROFILE_BYTES:
        raise PackwatchError(f"The profile is larger than the limit of {MAX_PROFILE_BYTES:,} bytes.")
    try:
        # Given bytes, the standard library tells UTF-8, UTF-16 and UTF-32 apart, with or without a byte order mark.
        return json.loads(content.removeprefix("\ufeff") if isinstance(content, str) else content)
    except (ValueError, RecursionError) as error:
        raise PackwatchError(f"The profile is not a JSON file: {error}") from error
