import re

import pytest

from packwatch.devices.simulator import Fault, FaultKind, PackSpec, SimulatedPack, Vehicle
from tests.support.bench import START_S


@pytest.mark.parametrize(
    ("cells", "shown"),
    [(4, r"Cell </span>3</small>(?:(?!</li>).)*<em>high resistance"), (40, r"High resistance</span> cell 3<")],
)
def test_the_pack_s_page_marks_the_cell_with_a_loose_joint(bench, visit, cells, shown):
    loose = Fault(FaultKind.HIGH_RESISTANCE, size=5, cell=3)
    spec = PackSpec(chemistry="nmc", cells=cells, start_s=START_S, period_s=30, load=Vehicle(), faults=(loose,))
    bench.enrol(chemistry="nmc", cells=cells, capacity_ah=spec.capacity_ah, learn=False)
    bench.simulate(SimulatedPack(spec), 20 * 3600)
    page = visit().get("/devices/shed").text
    assert re.search(shown, page, re.DOTALL)
    assert page.count("<em>high resistance") == 1
