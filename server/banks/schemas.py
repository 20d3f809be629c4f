"""What callers say about banks, and what they are told."""

from datetime import datetime
from enum import StrEnum, auto
from typing import Annotated

from pydantic import Field

from packwatch.server.registry.schemas import DeviceId
from packwatch.server.schema import Input, Label, Output, Paging

MAX_PACKS = 64

PackIds = Annotated[list[DeviceId], Field(min_length=1, max_length=MAX_PACKS)]


class BankSettings(Input):
    name: Label = ""
    """Shown on the pages; the id if empty."""
    current_from: DeviceId | None = None
    """A device in the packs' common lead, such as a shunt, whose current is used in place of the packs' sum."""


class NewBank(BankSettings):
    id: DeviceId
    devices: PackIds
    """The packs that are wired in parallel. A pack is in one bank at most."""


class BankChange(BankSettings):
    """Only the keys that are given change."""

    devices: PackIds | None = None
    """Replaced as a whole."""


class BankQuery(Paging):
    site: Label | None = None
    """Only the banks with a pack at this site."""


class FreePack(Output):
    id: str
    name: str
    site: str


class Counted(StrEnum):
    ESTIMATED = auto()
    CARRIED = auto()
    ASSUMED = auto()


class BankPackView(Output):
    id: str
    name: str
    live: bool
    """It is online, and its newest reading shows the present."""
    reading_ts: datetime | None
    counted: Counted | None
    """`estimated` is by its own estimate. A silent pack is `carried` along with the others from its last one, and one
    without any is `assumed` to be like them. Both widen the error bar. Null while no pack has an estimate."""
    soc_pct: float | None
    """As it is counted."""
    soc_sigma_pct: float | None
    capacity_ah: float
    """Learned; the rated one until there is an estimate."""
    capacity_share_pct: float
    """Its weight in the bank's SOC."""
    current_a: float | None
    """Null unless it is live."""
    pack_v: float | None
    current_share_pct: float | None
    """Of the packs' present current. Null while they are nearly idle, or one's current is not known."""
    day_share_pct: float | None
    """Of the charge that went in and out under load, in the day up to the newest reading."""
    charge_closed: bool | None
    discharge_closed: bool | None


class BankFinding(Output):
    code: str
    """low_share, voltage_differs, pack_silent, current_unknown, shunt_silent or shunt_disagrees."""
    device: str | None
    text: str
    advice: str


class BankView(Output):
    id: str
    name: str
    devices: list[str]
    current_from: str | None
    sites: list[str]
    """Those of its packs."""
    created_at: datetime
    online: bool
    """At least one pack is live. If none is, the charge is as it was at `estimated_at`."""
    complete: bool
    """Every pack is live, and counts by its own estimate."""
    estimated_at: datetime | None
    soc_pct: float | None
    """Weighted by the packs' learned capacities. Null until one of them has an estimate."""
    soc_sigma_pct: float | None
    """The packs' errors are taken to be fully correlated, so it does not shrink with their number."""
    capacity_ah: float
    rated_capacity_ah: float
    stored_wh: float | None
    """SOC times learned capacity times the chemistry's mean voltage."""
    capacity_wh: float
    pack_v: float | None
    """The median of the live packs."""
    current_a: float | None
    """The shunt's, or else the packs' sum. Null if a part of that is not known."""
    power_w: float | None
    recent_current_a: float | None
    """The mean of about ten minutes."""
    time_to_empty_s: float | None
    """At the recent current, without the packs whose discharge relay is open."""
    time_to_full_s: float | None
    compared_s: float
    """For how long the packs could be compared under load in that day. `low_share` takes about 30 minutes."""
    packs: list[BankPackView]
    findings: list[BankFinding]
