"""What seems to be wrong with a pack's sensors, and what would mend it."""

import msgspec

from packwatch.devices.calibration import Calibration
from packwatch.server.estimation.aekf import REVERSED_CURRENT, AekfReport
from packwatch.server.estimation.usage import Usage, UsageReport

OFFSET_SIGMAS, LEAST_OFFSET_C = 3.0, 0.001
BMS_GAP_PCT, BMS_GAP_SIGMAS = 5.0, 2.0


class Finding(msgspec.Struct, frozen=True):
    code: str
    text: str
    advice: str
    remedy: dict[str, float | str] | None = None  # the change of the device's settings that mends it


def diagnose(
    report: AekfReport, usage: UsageReport, tallies: Usage, calibration: Calibration, method: str
) -> list[Finding]:
    if not tallies.has_current:
        advice = "The voltage method is made for such nodes, and fits itself to their complete discharges."
        return (
            []
            if method == "voltage"
            else [Finding("no_current", "No current is reported.", advice, {"method": "voltage"})]
        )
    if report.limit == REVERSED_CURRENT:
        # Alone, since all else that was learned rests on the wrong sign.
        return [
            Finding(
                REVERSED_CURRENT,
                "The voltage falls when the reported current rises, so the current's sign seems to be reversed.",
                "Flip the sign. All history is then recomputed.",
                {"current_sign": -calibration.current_sign, "current_offset_a": 0.0 - calibration.current_offset_a},
            )
        ]
    findings = []
    offset_a, offset_sigma_a = report.current_offset_a, report.current_offset_sigma_a
    if abs(offset_a) > max(OFFSET_SIGMAS * offset_sigma_a, LEAST_OFFSET_C * report.capacity_ah):
        way = "high" if offset_a > 0 else "low"
        findings.append(
            Finding(
                "current_offset",
                f"The current reads {abs(offset_a):.2g} ± {2 * offset_sigma_a:.1g} A too {way}.",
                "The estimate already allows for this. Store it to correct the charts and the plain count too.",
                {"current_offset_a": round(calibration.current_offset_a - offset_a, 4)},
            )
        )
    if report.dead_band_a:
        findings.append(
            Finding(
                "dead_band",
                f"The sensor has a dead band: it reports currents under about {report.dead_band_a:.2g} A as 0 A.",
                "The error bar allows for this. More frequent full charges, or a shunt, would narrow it.",
            )
        )
    gap_pct = usage.bms_soc_gap_pct
    if gap_pct is not None and abs(gap_pct) > BMS_GAP_PCT + BMS_GAP_SIGMAS * tallies.soc_sigma_pct:
        findings.append(
            Finding(
                "bms_soc",
                f"The BMS's own SOC is {abs(gap_pct):.0f} points {'above' if gap_pct > 0 else 'below'} this estimate.",
                "Check the capacity and the full-charge voltage that are set in the BMS.",
            )
        )
    return findings
