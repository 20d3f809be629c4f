"""Batches that the database cannot take at once."""

import json

import psycopg
import pytest

from packwatch.server.ingest.message_queue import Message
from packwatch.server.store import timescale
from tests.support.bench import reading

DAY_S = 86_400
REFUSALS = {
    "a constraint": "ALTER TABLE readings ADD CONSTRAINT picky CHECK (current_a <> 13)",
    "a limit": """
        CREATE FUNCTION picky() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN IF NEW.current_a = 13 THEN RAISE out_of_memory USING MESSAGE = 'picky'; END IF; RETURN NEW; END $$;
        CREATE TRIGGER picky BEFORE INSERT ON readings FOR EACH ROW EXECUTE FUNCTION picky()
    """,
}
REMEDIES = {"a constraint": "ALTER TABLE readings DROP CONSTRAINT picky", "a limit": "DROP TRIGGER picky ON readings"}


@pytest.fixture
def fleet(bench):
    for name in ("barn", "shed", "van"):
        bench.enrol(name)
    bench.wait(100)
    return bench


def store(bench, **payloads):
    messages = [
        Message(f"bms/{name}/telemetry", json.dumps(payload).encode(), bench.now_s, packet_id=number)
        for number, (name, payload) in enumerate(payloads.items(), 1)
    ]
    return bench.ingest.store(bench.db, messages, bench.now)


def counts(bench):
    return [len(bench.items(f"/devices/{name}/readings")) for name in ("barn", "shed", "van")]


def test_a_backlog_of_many_days_is_stored_in_parts_after_the_other_devices_readings(fleet):
    backlog = [reading(-day * DAY_S, boot=1, seq=day, faults=["old"], relays={"charge": True}) for day in range(40)]
    assert len(store(fleet, barn=reading(1), shed=backlog, van=reading(1))) == 3
    assert counts(fleet) == [1, 0, 1]
    fleet.ingest.catch_up(fleet.db, fleet.now)
    assert 0 < counts(fleet)[1] < 40
    fleet.ingest = type(fleet.ingest)()  # the rest outlives the process
    fleet.deliver()
    stored = fleet.items("/devices/shed/readings")[::-1]
    for name in ("seq", "cells_v", "faults", "temps_c"):
        assert [item[name] for item in stored] == [sent[name] for sent in backlog]
    ((_, receipt),) = fleet.ingest.receipts.due(fleet.db, fleet.now)
    assert json.loads(receipt) == {"boot": 1, "ranges": [[0, 39]]}


def test_history_that_comes_long_after_its_time_gets_few_chunks(fleet):
    if not timescale.installed_version(fleet.db):
        pytest.skip("PACKWATCH_TEST_DATABASE_URL names no TimescaleDB")
    fleet.deliver([reading(-day * DAY_S) for day in range(200, 100, -1)], reading(0))
    fleet.work()
    assert len(fleet.items("/devices/shed/estimates")) == 101
    chunks = "SELECT range_end - range_start FROM timescaledb_information.chunks WHERE hypertable_name = %s ORDER BY 1"
    for table in ("readings", "estimates"):
        assert [span.days for (span,) in fleet.db.execute(chunks, (table,))] == [1, 32, 32, 32, 32]


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_reading_that_the_database_refuses_is_set_aside_with_the_reason_and_stored_once_it_can_be(fleet, cause):
    fleet.db.execute(REFUSALS[cause])
    sent = [reading(second, boot=1, seq=second, current_a=second) for second in range(20)]
    for _ in range(2):  # a node sends again what has no receipt
        assert len(store(fleet, barn=reading(1), shed=sent, van=reading(1))) == 3
        fleet.deliver()
    assert counts(fleet) == [1, 19, 1]
    assert fleet.db.execute("SELECT count(*) FROM overflow").fetchone() == (1,)
    ((_, receipt),) = fleet.ingest.receipts.due(fleet.db, fleet.now)
    assert json.loads(receipt)["ranges"] == [[0, 12], [14, 19]]
    (refusal,) = fleet.get("/system")["refusals"]
    assert refusal["device"] == "shed"
    assert "00:00:13 UTC is set aside" in refusal["reason"]
    assert "picky" in refusal["reason"]
    fleet.wait(3600)
    fleet.deliver()
    assert fleet.get("/system")["refusals"] == [refusal]
    fleet.db.execute(REMEDIES[cause])
    fleet.wait(3600)
    fleet.deliver()
    assert counts(fleet) == [1, 20, 1]


def test_a_remark_that_cannot_be_stored_holds_up_no_reading(fleet):
    fleet.db.execute("ALTER TABLE message_problems ADD CHECK (false)")
    assert len(store(fleet, barn=reading(1), shed="nonsense")) == 2
    assert counts(fleet) == [1, 0, 0]


def test_a_database_that_can_store_nothing_sets_nothing_aside(fleet):
    fleet.db.execute("ALTER TABLE work RENAME TO elsewhere")
    with pytest.raises(psycopg.errors.UndefinedTable):
        store(fleet, shed=reading(1))
    fleet.db.execute("ALTER TABLE elsewhere RENAME TO work")
    assert len(store(fleet, shed=reading(1))) == 1
    assert counts(fleet) == [0, 1, 0]
