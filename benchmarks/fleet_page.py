"""How long the fleet page takes with 10,000 packs: python -m benchmarks.fleet_page

One pack's rows come from the real worker, and are copied for the others with scattered figures.
"""

import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

from packwatch.server.network import LOOPBACK, free_port
from packwatch.server.runtime.folder import DataFolder
from packwatch.server.runtime.nats import EmbeddedNats
from packwatch.server.runtime.postgres import EmbeddedPostgres
from tests.support.bench import Bench, reading
from tests.support.databases import DatabaseServer

PACKS = 10_000
RUNS = 30
PAGES = ("/", "/?sort=soc&page=100", "/?state=attention", "/?q=pack-77", "/?site=Site+7")
COPIES = {
    "devices": {"pk": "n", "id": "'pack-' || n", "name": "'Pack ' || n", "site": "'Site ' || mod(n, 100)"},
    "device_status": {
        "device": "n",
        "soc_pct": "100 * random()",
        "soh_pct": "70 + 30 * random()",
        "seen_at": "seen_at - (mod(n, 50) = 0)::int * interval '1 day'",
    },
    "device_reports": {"device": "n"},
    "rollups": {"device": "n"},
}
# Ten past alarms for each pack, and an active one for every tenth.
ALARMS = """
    INSERT INTO alarms (device, kind, subject, severity, peak_severity, message, raised_at, cleared_at)
    SELECT pk, 'low_soc', '', 'warning', 'warning', 'The charge is low', %(at)s, CASE WHEN n > 0 THEN %(at)s END
    FROM devices, generate_series(0, 10) AS n WHERE n > 0 OR mod(pk, 10) = 1
"""


def fill(bench: Bench) -> None:
    bench.enrol(cells=16)
    bench.wait(86_400)
    for hour in range(24):
        bench.deliver([reading(3600 * hour + at_s, cells_v=[3.28 + at_s / 1e6] * 16) for at_s in range(60, 3601, 60)])
    bench.work()
    for table, changed in COPIES.items():
        names = [column.name for column in bench.db.execute(f"SELECT * FROM {table} LIMIT 0").description]
        values = ", ".join(changed.get(name, f'"{name}"') for name in names)
        bench.db.execute(f"INSERT INTO {table} SELECT {values} FROM {table}, generate_series(2, {PACKS}) AS n")
    bench.db.execute(ALARMS, {"at": bench.now})
    bench.db.execute("VACUUM ANALYZE")  # as autovacuum does within a minute


def processor_s(bench: Bench) -> float:
    """Used so far by this process and its database connections. Unlike the clock, it leaves out waiting for a core."""
    backends = bench.db.execute(
        "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND backend_type = 'client backend'"
    )
    return time.process_time() + sum(sum(psutil.Process(pid).cpu_times()[:2]) for (pid,) in backends)


def main() -> None:
    with ExitStack() as stack:
        folder = DataFolder(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        postgres, nats = EmbeddedPostgres(folder), EmbeddedNats(folder, LOOPBACK, free_port())
        for process in (postgres, nats):
            stack.callback(process.stop)
            process.start()
        bench = stack.enter_context(Bench(stack.enter_context(DatabaseServer(postgres.url).database()), nats.broker))
        fill(bench)
        print(bench.get("/fleet")["totals"]["states"])
        for page in PAGES:
            times_ms, before_s = [], processor_s(bench)
            for _ in range(RUNS):
                start_s = time.perf_counter()
                bench.api.get(f"http://testserver{page}").raise_for_status()
                times_ms.append(1000 * (time.perf_counter() - start_s))
            processor_ms = 1000 * (processor_s(bench) - before_s) / RUNS
            print(f"{page:24} median {statistics.median(times_ms):4.0f} ms, processor time {processor_ms:4.0f} ms")


if __name__ == "__main__":
    main()
