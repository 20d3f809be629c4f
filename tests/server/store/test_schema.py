import psycopg
import pytest
from sqlalchemy import inspect

from packwatch.devices.errors import PackwatchError
from packwatch.server.store import timescale
from packwatch.server.store.database import Model
from packwatch.server.store.migrate import migrate
from tests.support.bench import reading


def test_the_mapped_classes_match_the_migrated_tables(bench):
    inspector = inspect(bench.engine)
    for name, table in Model.metadata.tables.items():
        migrated = {column["name"]: column["nullable"] for column in inspector.get_columns(name)}
        assert {column.name: column.nullable for column in table.columns} == migrated, name


def test_a_database_from_a_newer_release_is_refused(database_url):
    with psycopg.connect(database_url) as connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(PackwatchError, match="newer Packwatch"):
        migrate(database_url)


def test_old_history_takes_late_readings_and_recomputation_even_when_compressed(bench):
    if timescale.installed_version(bench.db):  # the policies would race this test to the same chunks
        bench.db.execute(
            "SELECT delete_job(job_id) FROM timescaledb_information.jobs WHERE hypertable_name IS NOT NULL"
        )
    bench.enrol()
    bench.wait(30 * 86400)
    bench.deliver([reading(hour * 3600) for hour in range(0, 100, 2)])
    bench.work()
    if timescale.installed_version(bench.db):
        for table in ("readings", "estimates"):
            assert bench.db.execute("SELECT compress_chunk(c) FROM show_chunks(%s::regclass) c", (table,)).rowcount == 5
    bench.deliver([reading(hour * 3600) for hour in range(100)])
    bench.api.patch("/devices/shed", json={"capacity_ah": 200})
    bench.work()
    estimates = bench.items("/devices/shed/estimates")
    assert len(bench.items("/devices/shed/readings")) == len(estimates) == 100
    assert estimates[0]["capacity_ah"] == 200
