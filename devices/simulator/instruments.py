"""What a BMS makes of the truth: its sensors' errors, its own SOC, and the faults of both."""

import numpy as np
from numpy.typing import NDArray

from packwatch.devices.series import Floats
from packwatch.devices.simulator.chemistry import CHEMISTRIES
from packwatch.devices.simulator.faults import Fault, FaultKind
from packwatch.devices.simulator.loads import DAY_S
from packwatch.devices.simulator.physics import count_claim
from packwatch.devices.simulator.spec import PackSpec

# Columns of the measurements; the probes and then the cells follow.
CURRENT_A, PACK_V, CLAIM_PCT, FIRST_PROBE = range(4)

_CLAIM_SPREAD_PCT = 3.0  # of the BMS's first guess
_FULL_MARGIN_V, _FULL_BELOW_C = 0.01, 0.05
_PROBE_SPREAD_PER_NOISE = 4.0
_HOVER_V = 0.001

Rows = NDArray[np.bool_]


def _rounded(values: Floats, step: float) -> Floats:
    # Dividing by the steps per unit gives 3.301, where multiplying by the step would give 3.3010000000000002.
    return np.rint(values / step) / (1 / step) + 0.0 if step else values


class Instruments:
    """Measures rows in order. The result does not depend on how many come at a time."""

    def __init__(self, spec: PackSpec, rng: np.random.Generator) -> None:
        self._spec, self._rng = spec, rng
        self._setpoints = CHEMISTRIES[spec.chemistry].setpoints
        self.probes = slice(FIRST_PROBE, FIRST_PROBE + spec.probes)
        self.cells = slice(self.probes.stop, self.probes.stop + spec.cells)
        self._cell_offsets_v = rng.normal(0, spec.sensors.cell_offset_spread_v, spec.cells)
        self._probe_offsets_c = rng.normal(0, _PROBE_SPREAD_PER_NOISE * spec.sensors.temperature_noise_c, spec.probes)
        self._claim_pct = rng.normal(spec.initial_soc_pct, _CLAIM_SPREAD_PCT)
        self._last: Floats | None = None

    def measure(self, elapsed_s: Floats, current_a: Floats, cells_v: Floats, temperature_c: Floats) -> Floats:
        spec, sensors = self._spec, self._spec.sensors
        faults = [(fault, fault.active(elapsed_s, spec.period_s)) for fault in spec.faults]
        values = self._rng.standard_normal((len(elapsed_s), self.cells.stop))  # the noise, overwritten column by column
        gain = 1 + sensors.voltage_gain_pct / 100
        values[:, CURRENT_A] = self._current(current_a, values[:, CURRENT_A], faults)
        pack_noise_v = sensors.cell_noise_v * np.sqrt(spec.cells) * values[:, PACK_V]
        values[:, PACK_V] = _rounded(gain * cells_v.sum(axis=1) + pack_noise_v, sensors.pack_step_v)
        probe_errors_c = self._probe_offsets_c + sensors.temperature_noise_c * values[:, self.probes]
        values[:, self.probes] = _rounded(temperature_c[:, None] + probe_errors_c, sensors.temperature_step_c)
        cell_errors_v = self._cell_offsets_v + sensors.cell_noise_v * values[:, self.cells]
        values[:, self.cells] = _rounded(gain * cells_v + cell_errors_v, sensors.cell_step_v)
        values[:, CLAIM_PCT] = self._claim(values, cells_v, faults)
        for fault, rows in faults:
            self._spoil(values, fault, rows, elapsed_s)
        if not spec.reports_current:
            values[:, [CURRENT_A, CLAIM_PCT]] = np.nan
        for fault, rows in faults:
            if fault.kind is FaultKind.FROZEN:
                known = np.vstack([values[0] if self._last is None else self._last, values])
                values = known[np.maximum.accumulate(np.where(rows, 0, np.arange(1, len(known))))]
        self._last = values[-1].copy()
        return values

    def _current(self, true_a: Floats, noise: Floats, faults: list[tuple[Fault, Rows]]) -> Floats:
        sensors = self._spec.sensors
        error_a = self._spec.capacity_ah * (sensors.current_offset_c + sensors.current_noise_c * noise)
        current_a = true_a * (1 + sensors.current_gain_pct / 100) + error_a
        dead_band_a = np.full(len(true_a), sensors.dead_band_a)
        for fault, rows in faults:
            if fault.kind is FaultKind.CURRENT_OFFSET:
                current_a[rows] += fault.amount()
            elif fault.kind is FaultKind.DEAD_BAND:
                dead_band_a[rows] = fault.amount()
        return _rounded(np.where(abs(current_a) < dead_band_a, 0.0, current_a), sensors.current_step_a)

    def _claim(self, values: Floats, cells_v: Floats, faults: list[tuple[Fault, Rows]]) -> Floats:
        """The measured current counted against the rated capacity, and reset at full and at empty."""
        spec, setpoints = self._spec, self._setpoints
        rate_c = values[:, CURRENT_A] / spec.capacity_ah
        changes_pct = 100 * rate_c * spec.period_s / 3600
        full = (values[:, PACK_V] > spec.cells * (setpoints.absorption_v - _FULL_MARGIN_V)) & (rate_c < _FULL_BELOW_C)
        empty = cells_v.min(axis=1) < setpoints.under_v + _FULL_MARGIN_V
        resets_pct = np.where(full, 100.0, np.where(empty, 0.0, np.nan))
        for fault, rows in faults:
            if fault.kind is FaultKind.BMS_SOC_DRIFT:
                changes_pct[rows] += fault.amount() * spec.period_s / DAY_S
                resets_pct[rows] = np.nan
        claims_pct: Floats = count_claim(self._claim_pct, changes_pct, resets_pct)
        self._claim_pct = claims_pct[-1]
        return np.rint(claims_pct)

    def _spoil(self, values: Floats, fault: Fault, rows: Rows, elapsed_s: Floats) -> None:
        cell = self.cells.start + fault.cell - 1
        match fault.kind:
            case FaultKind.REVERSED_CURRENT:
                values[rows, CURRENT_A] = 0.0 - values[rows, CURRENT_A]
            case FaultKind.BMS_SOC_JUMP:
                values[rows, CLAIM_PCT] = fault.amount()
            case FaultKind.WILD_CURRENT | FaultKind.SENTINEL_CURRENT:
                values[rows, CURRENT_A] = fault.amount()
            case FaultKind.WILD_CELL | FaultKind.SENTINEL_CELL | FaultKind.SENSE_WIRE:
                values[rows, cell] = fault.amount()
            case FaultKind.SENTINEL_PROBE if self._spec.probes:
                values[rows, self.probes.stop - 1] = fault.amount()
            case FaultKind.NOT_A_NUMBER:
                values[rows, CURRENT_A] = values[rows, cell] = np.nan
            case FaultKind.MISSING_CELL:
                values[rows, cell] = np.nan
            case FaultKind.HOVERING:
                side = 1 - 2 * (np.rint(elapsed_s[rows] / self._spec.period_s) % 2)
                hovering_v = _rounded(fault.amount(self._setpoints.over_v) + _HOVER_V * side, _HOVER_V)
                # The pack's voltage follows, or this would look like a sense wire's fault.
                pack_v = values[rows, PACK_V] + np.nan_to_num(hovering_v - values[rows, cell])
                values[rows, PACK_V] = _rounded(pack_v, self._spec.sensors.pack_step_v)
                values[rows, cell] = hovering_v
