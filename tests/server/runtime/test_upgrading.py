"""A data folder of another major version of PostgreSQL."""

import shlex
import subprocess
from pathlib import Path

import pytest

from packwatch.server.errors import StartError
from packwatch.server.runtime import postgres_user
from packwatch.server.runtime.folder import DataFolder
from packwatch.server.runtime.postgres import MAJOR_VERSION, USER, EmbeddedPostgres, _opened
from packwatch.server.store.database import connect
from packwatch.server.store.migrate import migrate
from tests.support.bench import Bench
from tests.support.server import PACKWATCH, clean_environment

OLDER = [path.parent for path in Path("/usr/lib/postgresql").glob("1[4-7]/bin/initdb")]


def make_old_cluster(folder, programs):
    draft, uid = folder.database / "old", postgres_user.setup_user()
    draft.mkdir()
    (draft / "password").write_text(folder.secret("database"))
    postgres_user.hand_over(draft, uid)
    with _opened(draft) as descriptor:
        path = postgres_user.path_for(uid, draft, descriptor)
        options = [f"--pgdata={path}/cluster", f"--pwfile={path}/password", f"--username={USER}", "--no-sync"]
        command = [programs / "initdb", *options, "--auth=scram-sha-256", "--encoding=UTF8"]
        subprocess.run(command, pass_fds=[descriptor], check=True, capture_output=True, **postgres_user.as_user(uid))
    (draft / "cluster").rename(folder.database / "cluster")


def run(*arguments):
    return subprocess.run([*PACKWATCH, *arguments], env=clean_environment(), capture_output=True, text=True)


@pytest.mark.skipif(not OLDER, reason="this needs an older PostgreSQL, such as Debian's postgresql-15")
def test_the_step_that_the_refusal_names_moves_everything_to_the_embedded_version(tmp_path, shared_broker):
    folder = DataFolder(tmp_path / "my data")
    make_old_cluster(folder, OLDER[0])
    old, new = EmbeddedPostgres(folder, programs=OLDER[0]), EmbeddedPostgres(folder)
    try:
        old.start()
        migrate(old.url)
        with Bench(old.url, shared_broker) as bench:
            bench.enrol()
            bench.play((3, {}))
            readings = bench.items("/devices/shed/readings")
        old.stop()
        with pytest.raises(StartError) as refusal:
            new.start()
        command, programs, *options = shlex.split(str(refusal.value).rpartition(": packwatch ")[2])
        assert "cannot run" in run(command, str(tmp_path), *options).stderr
        result = run(command, programs, *options)
        assert "Moved 1 device(s) and 3 readings" in result.stdout, result.stderr
        new.start()
        with connect(new.url) as connection:
            assert connection.info.server_version // 10_000 == MAJOR_VERSION
        with Bench(new.url, shared_broker) as bench:
            assert bench.items("/devices/shed/readings") == readings
        assert (folder.database / f"cluster-{OLDER[0].parent.name}" / "PG_VERSION").exists()
    finally:
        old.stop()
        new.stop()


@pytest.mark.parametrize(
    ("version", "advice"), [("17", "packwatch upgrade-database"), ("99", "the release that wrote it"), ("", "damaged")]
)
def test_a_cluster_that_cannot_be_run_is_refused_with_what_to_do(tmp_path, version, advice):
    folder = DataFolder(tmp_path)
    (folder.database / "cluster").mkdir()
    (folder.database / "cluster" / "PG_VERSION").write_text(version)
    with pytest.raises(StartError, match=advice):
        EmbeddedPostgres(folder).start()
