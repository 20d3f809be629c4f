"""What lets an idle server rest: news, beats without a write, and tables that are seldom truncated."""

import pytest

from packwatch.server.runtime.schema import is_current, newest_revision
from packwatch.server.store import heartbeats, staging, timescale
from packwatch.server.store.database import connect
from packwatch.server.store.notify import Channel, Listener
from tests.support.bench import START_S, reading


def test_readings_commands_devices_and_uploads_are_news_once_committed(bench):
    def heard():
        connection.execute("SELECT")
        return listener.wait(0)

    with connect(bench.database_url) as connection:
        connection.autocommit = True
        listener = Listener(connection, *Channel)
        bench.enrol(control="manual")
        assert listener.wait(20) >= {Channel.DEVICES}
        heard()
        bench.deliver(reading(0))
        assert listener.wait(20) == {Channel.WORK}
        bench.work()
        assert heard() == set()
        bench.api.post("/devices/shed/commands", json={"relay": "charge", "closed": False}).raise_for_status()
        assert Channel.WORK in listener.wait(20) | heard()
        bench.api.post("/devices/shed/imports", content=b"ts,pack_v\n").raise_for_status()
        assert listener.wait(20) == {Channel.TASKS}


def test_an_idle_worker_stays_alive_without_writing(bench):
    bench.enrol()
    bench.work(passes=1)
    last_write = "SELECT xmin::text FROM heartbeats"
    before = bench.db.execute(last_write).fetchall()
    for _ in range(3):
        bench.wait(25)
        bench.work(passes=1)
        assert [beat.role for beat in heartbeats.alive(bench.db, bench.now)] == ["worker"]
    assert bench.db.execute(last_write).fetchall() == before
    held = "SELECT FROM pg_locks JOIN heartbeats ON pid = backend_pid WHERE locktype = 'advisory' AND classid = %s"
    assert bench.db.execute(held, (int(heartbeats.Lock.HEARTBEAT),)).rowcount == 1
    bench.wait(31)
    assert heartbeats.alive(bench.db, bench.now) == []


def test_a_live_packs_report_is_written_every_fourth_reading_and_after_its_last(bench):
    def run_pass(at_s):
        bench.worker.run_pass(bench.now, steady_s=at_s)
        return bench.db.execute("SELECT reading_ts FROM device_reports").fetchone()[0].timestamp() - START_S

    bench.enrol()
    bench.work()
    reported_s = []
    for at_s in range(5, 35, 5):
        bench.wait(5)
        bench.deliver(reading(at_s))
        reported_s.append(run_pass(at_s))
    bench.wait(20)
    assert [*reported_s, run_pass(50)] == [5, 5, 5, 5, 25, 25, 30]


def test_a_staging_table_is_empty_each_time_and_stays_small_with_few_truncations(database_url):
    files = set()
    with connect(database_url) as connection:
        for _ in range(100):
            staging.make_empty(connection, "stage", "words text", 1)
            connection.execute("INSERT INTO stage VALUES (repeat('x', 1500))")
            state = "SELECT count(*), pg_relation_filenode('stage'), pg_table_size('stage') FROM stage"
            ((rows, file, size_bytes),) = connection.execute(state)
            assert rows == 1 and size_bytes < 2 * staging.LITTER_BYTES
            files.add(file)
            connection.commit()
    assert len(files) < 5


@pytest.mark.parametrize("version", [newest_revision(), "0001"])
def test_only_the_newest_schema_counts_as_current(database_url, version):
    with connect(database_url) as connection:
        assert connection.execute("SELECT * FROM alembic_version").fetchall() == [(newest_revision(),)]
        connection.execute("UPDATE alembic_version SET version_num = %s", (version,))
        assert is_current(connection) == (version != "0001" and not timescale.installed_version(connection))
