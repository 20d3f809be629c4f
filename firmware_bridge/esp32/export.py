"""Writes the node's files into a folder, with a user's settings, ready to be copied to a board."""

import re
from collections.abc import Mapping
from pathlib import Path

from packwatch.devices.errors import PackwatchError
from packwatch.devices.presets import preset

SOURCE = Path(__file__).parent / "bms"
MAIN = "from bms.start import run\n\nrun()\n"
LINEAR_UP_TO_V = 2.45  # the top of the range that Espressif gives for the converter at 11 dB
# How far a cell must come back before its relay closes, as shares of the range from empty to full.
_OVER_RELEASE, _UNDER_RELEASE = 0.1, 0.2


def pack_settings(chemistry: str, cells: int, divider_kohm: tuple[float, float]) -> dict[str, object]:
    if not all(0 < kohm < float("inf") for kohm in divider_kohm):
        raise PackwatchError("both resistors of the divider must be above 0 kohm")
    profile = preset(chemistry)
    span_v = profile.full_v - profile.empty_v
    return {
        "dividers_kohm": (divider_kohm,) * cells,
        "cell_over_v": (profile.full_v, round(profile.full_v - _OVER_RELEASE * span_v, 2)),
        "cell_under_v": (profile.empty_v, round(profile.empty_v + _UNDER_RELEASE * span_v, 2)),
    }


def top_tap_v(chemistry: str, cells: int, divider_kohm: tuple[float, float]) -> float:
    """What a full pack puts on the converter."""
    return cells * preset(chemistry).full_v * divider_kohm[1] / sum(divider_kohm)


def export(folder: Path, settings: Mapping[str, object]) -> None:
    """`settings` replace the values of the same names in `bms/settings.py`."""
    files = {f"bms/{path.name}": path.read_text(encoding="utf-8") for path in SOURCE.glob("*.py")}
    for name, value in settings.items():
        text = files["bms/settings.py"]
        line = re.search(rf"^    {re.escape(name)}(?::[^=]*)? = (.*?)(?:  #.*)?$", text, re.MULTILINE)
        if line is None:
            raise PackwatchError(f"the node has no setting {name!r}")
        files["bms/settings.py"] = text[: line.start(1)] + repr(value) + text[line.end(1) :]
    try:
        if folder.exists() and any(folder.iterdir()):
            raise PackwatchError(f"{folder} is not empty; choose a new folder, so that no edited setting is lost")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "bms").mkdir(mode=0o700)  # it holds the key and the Wi-Fi password
        for name, text in (files | {"main.py": MAIN}).items():
            (folder / name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise PackwatchError(f"cannot write to {folder}: {error.strerror}") from None
