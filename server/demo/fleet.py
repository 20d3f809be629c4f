"""Which packs the demo has, and what is wrong with them."""

from dataclasses import dataclass, replace

from packwatch.devices.simulator import Fault, FaultKind, PackSpec, Solar, Vehicle
from packwatch.server.registry.schemas import Control, NewDevice

HOUR_S = 3600.0
HISTORY_S = 4 * 24 * HOUR_S  # so a fault with this start begins when the demo is first opened
PERIOD_S = 10.0


@dataclass(frozen=True)
class DemoPack:
    id: str
    name: str
    site: str
    spec: PackSpec
    control: Control = Control.OFF
    past_days: int = 7  # of coarser history before the spec's start, whose health it had when they began

    def enrolment(self) -> NewDevice:
        return NewDevice(
            id=self.id,
            name=self.name,
            site=self.site,
            chemistry=self.spec.chemistry,
            cells=self.spec.cells,
            capacity_ah=self.spec.capacity_ah,
            control=self.control,
            simulated=True,
        )


def _with(kind: FaultKind, start_s: float = 0.0, *, size: float | None = None, cell: int = 1) -> tuple[Fault, ...]:
    return (Fault(kind, start_s, size=size, cell=cell),)


_SUNNY = Solar(peak_c=0.25, daily_use_pct=40, cloudiness=0.3)
_HOME = PackSpec(load=_SUNNY, initial_soc_pct=75)
_SMALL = replace(_HOME, cells=4)
_CART = PackSpec(chemistry="nmc", cells=14, capacity_ah=60, load=Vehicle())
_GLITCHES = (Fault(FaultKind.WILD_CELL, HOUR_S, every_s=7 * HOUR_S, cell=2), Fault(FaultKind.SENTINEL_PROBE))

_PACKS = (
    DemoPack(
        "house",
        "House bank",
        "Hill farm",
        replace(_HOME, capacity_ah=280, health_pct=98, fade_pct_per_cycle=0.05),
        Control.MANUAL,
        120,
    ),
    DemoPack("barn", "Barn", "Hill farm", replace(_HOME, faults=_with(FaultKind.BMS_SOC_DRIFT, size=-4))),
    DemoPack("pump", "Well pump", "Hill farm", replace(_HOME, cells=8, faults=_with(FaultKind.DEAD_BAND))),
    DemoPack("cabin", "Guest cabin", "Hill farm", replace(_SMALL, faults=_GLITCHES), Control.AUTOMATIC, 0),
    DemoPack(
        "workshop",
        "Workshop",
        "Harbour",
        replace(_HOME, chemistry="nmc", cells=14, health_pct=72, capacity_spread_pct=3, fade_pct_per_cycle=0.06),
        past_days=20,
    ),
    DemoPack("ketch", "Ketch", "Harbour", replace(_SMALL, faults=_with(FaultKind.REVERSED_CURRENT)), past_days=0),
    DemoPack("beacon", "Beacon", "Harbour", replace(_SMALL, faults=_with(FaultKind.OFFLINE, HISTORY_S + 60))),
    DemoPack(
        "crane",
        "Slipway crane",
        "Harbour",
        replace(_HOME, faults=_with(FaultKind.SENSE_WIRE, HISTORY_S - 3 * HOUR_S, cell=11)),
    ),
    DemoPack("cart-1", "Cart 1", "Depot", replace(_CART, faults=_with(FaultKind.LEAK, size=1.5, cell=9))),
    DemoPack(
        "cart-2",
        "Cart 2",
        "Depot",
        replace(_CART, faults=_with(FaultKind.OVERHEATING, HISTORY_S - 2 * HOUR_S, size=0.8)),
        Control.MANUAL,
    ),
)


def demo_packs(start_s: float) -> list[DemoPack]:
    """The same packs with the same histories for the same start, so that a demo can be stopped and resumed."""
    return [
        replace(pack, spec=replace(pack.spec, seed=seed, start_s=start_s + seed, period_s=PERIOD_S))
        for seed, pack in enumerate(_PACKS)
    ]
