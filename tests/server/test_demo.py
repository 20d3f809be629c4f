import pytest

from packwatch.server.demo import preparation
from packwatch.server.errors import Conflict


def test_the_demo_stays_out_of_a_database_in_real_use(bench):
    bench.enrol()
    with pytest.raises(Conflict, match="real use"), bench.call() as call:
        preparation.prepare(call)


def test_a_second_start_keeps_the_fleet_and_gives_a_new_password(bench):
    def start():
        with bench.call() as call:
            return preparation.prepare(call)

    first = start()
    fleet = bench.items("/devices")
    bench.wait(3600)
    assert start() != first
    assert bench.items("/devices") == fleet
