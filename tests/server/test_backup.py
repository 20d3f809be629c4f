import json
import zipfile

import pytest

from packwatch.server.backup.archive import BackupError, our_tables
from packwatch.server.backup.restoring import restore_backup
from packwatch.server.backup.writing import write_backup
from packwatch.server.store.database import connect
from tests.support.bench import Bench, cell


def contents(database_url):
    with connect(database_url) as connection:
        names = [table.name for table in our_tables(connection) if table.name != "heartbeats"]
        return {name: sorted(connection.execute(f"SELECT t::text FROM {name} t")) for name in names}


def restore(bench, path, replace=False):
    with bench.call() as call:
        restore_backup(call.session, path, print, replace=replace)


@pytest.fixture
def backup(bench, tmp_path):
    bench.enrol(name="Shed\\N 'ü'", compare=["ocv"])
    bench.play((4, cell(2, 3.9) | {"faults": ['a,"b"\\'], "boot": 2**60, "seq": 1}), (3, cell(2, 3.9)))
    write_backup(bench.database_url, tmp_path / "backup", bench.now, print)
    return tmp_path / "backup"


def test_a_backup_restores_every_row_and_the_server_goes_on_from_there(bench, backup, database_server):
    assert backup.stat().st_mode & 0o077 == 0
    with database_server.database() as url:
        with Bench(url, bench.broker) as empty:
            restore(empty, backup)
        assert contents(url) == contents(bench.database_url)
        with Bench(url, bench.broker) as restored:
            restored.now = bench.now
            restored.enrol("van")
            restored.play((3, {}))
            assert restored.alarms("state", kind="cell_over_voltage") == [("cleared",)]


def rewritten(backup, name, change):
    path = backup.with_name(f"changed-{len(list(backup.parent.iterdir()))}")
    with zipfile.ZipFile(backup) as source, zipfile.ZipFile(path, "w") as target:
        for member in source.namelist():
            target.writestr(member, change(source.read(member)) if member == name else source.read(member))
    return path


def test_nothing_is_overwritten_unasked_and_a_bad_file_changes_nothing(bench, backup):
    before = contents(bench.database_url)
    cut_short = backup.with_name("cut")
    cut_short.write_bytes(backup.read_bytes()[:-100])
    newer = rewritten(backup, "manifest.json", lambda text: json.dumps(json.loads(text) | {"revision": "9999"}))
    with pytest.raises(BackupError, match="exists already"):
        write_backup(bench.database_url, backup, bench.now, print)
    with pytest.raises(BackupError, match="--replace"):
        restore(bench, backup)
    for path, cause in [
        (cut_short, "damaged"),
        (backup.with_name("absent"), "cannot read"),
        (newer, "newer Packwatch"),
        (rewritten(backup, "manifest.json", lambda text: text.replace(b"devices", b"dev\xffices")), "damaged"),
        (rewritten(backup, "manifest.json", lambda text: text.replace(b"_seq", b"_lost")), "cannot be restored"),
        (rewritten(backup, "tables/readings.copy", lambda rows: rows.partition(b"\n")[2]), "3 rows of 4"),
        (rewritten(backup, "tables/readings.copy", lambda rows: b"x" + rows), "cannot be restored"),
    ]:
        with pytest.raises(BackupError, match=cause):
            restore(bench, path, replace=True)
    assert contents(bench.database_url) == before
