"""Enrolling a pack by what its label says."""

import pytest

from packwatch.devices.presets import CHEMISTRIES
from packwatch.server.errors import Invalid
from packwatch.web.battery_label import NOMINAL_CELL_V, BatteryLabel

PACK = {"chemistry": "lfp", "nominal_v": "51.2", "cells": "", "capacity_ah": "100", "id": ""}


@pytest.mark.parametrize(
    ("chemistry", "cells_by_voltage"),
    [
        ("lfp", {3.2: 1, 12: 4, 12.8: 4, 24: 8, 25.6: 8, 51: 16, 51.2: 16, 409.6: 128}),
        ("nmc", {3.7: 1, 11.1: 3, 36: 10, 46.8: 13, 48.1: 13, 51.8: 14, 52: 14, 355.2: 96}),
        ("lead-acid", {6: 3, 12: 6, 48: 24}),
        ("lto", {13.8: 6}),
        ("sodium-ion", {12: 4, 49.6: 16}),
    ],
)
def test_the_cells_follow_from_the_nominal_voltage(chemistry, cells_by_voltage):
    found = {v: BatteryLabel(chemistry=chemistry, nominal_v=v).cells_in_series() for v in cells_by_voltage}
    assert found == cells_by_voltage


@pytest.mark.parametrize(
    ("label", "why"),
    [
        ({"chemistry": "lfp", "nominal_v": 48}, "may be 15 or 16 cells"),
        ({"chemistry": "nmc", "nominal_v": 48}, "may be 13 or 14 cells"),
        ({"chemistry": "lfp", "nominal_v": 58.4}, "charging voltage"),
        ({"chemistry": "lfp", "nominal_v": 14.6}, "charging voltage"),
        ({"chemistry": "nmc", "nominal_v": 54.6}, "charging voltage"),
        ({"chemistry": "nmc", "nominal_v": 51.2}, "Check the chemistry"),
        ({"chemistry": "lfp", "nominal_v": 1}, "no whole number"),
        ({"chemistry": "lead-acid", "nominal_v": 48, "cells": 4}, "cannot be 4 cells"),
        ({"chemistry": "lfp", "nominal_v": 51.2, "cells": 15}, "cannot be 15 cells"),
        ({"chemistry": "lfp"}, "give this, or the number of cells"),
    ],
)
def test_a_count_that_is_in_doubt_is_asked_for(label, why):
    with pytest.raises(Invalid, match=why):
        BatteryLabel(**label).cells_in_series()


def test_no_exact_nominal_voltage_gives_a_wrong_count():
    for chemistry in CHEMISTRIES:
        for cell_v in NOMINAL_CELL_V[chemistry]:
            for cells in range(1, 33):
                words = BatteryLabel(chemistry=chemistry, nominal_v=round(cells * cell_v, 1)).explained()
                assert f" is {cells} cell" in words or " may be " in words, (cell_v, cells)


def test_a_pack_is_enrolled_by_its_label_and_gets_an_id_from_its_name(bench, visit):
    operator = visit("operator")
    ids = {"Große Hütte #1": "grosse-hutte-1", "Сарай": "pack", "物置": "pack-2", "BMS": "bms-2", "a" * 200: "a" * 28}
    for name in ids:
        assert operator.submit("/enrol", name=name, format="esphome", **PACK).status_code == 200
    assert {each["name"]: (each["id"], each["cells"]) for each in bench.items("/devices")} == {
        name: (id, 16) for name, id in ids.items()
    }
    assert operator.submit("/enrol", name=" ", **PACK).json()["detail"] == "name: give the pack a name"
    assert "15 or 16" in operator.submit("/enrol", name="Rack", **PACK | {"nominal_v": "48"}).json()["detail"]
    operator.submit("/enrol", name="Rack", **PACK | {"nominal_v": "48", "cells": "15"})
    assert bench.get("/devices/rack")["cells"] == 15
    assert operator.read("/enrol/cells", chemistry="lfp", nominal_v="0") == ""
