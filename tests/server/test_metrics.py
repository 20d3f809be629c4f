from prometheus_client.parser import text_string_to_metric_families

from packwatch.server.notifications.delivering import notify
from packwatch.server.store.database import connect
from packwatch.server.store.heartbeats import PROCESS, HeartbeatSender
from tests.support.bench import cell, reading
from tests.support.hook import web_hook


def scrape(bench):
    families = text_string_to_metric_families(bench.api.get("http://testserver/metrics").raise_for_status().text)
    samples = (sample for family in families for sample in family.samples)
    return {" ".join([each.name.removeprefix("packwatch_"), *each.labels.values()]): each.value for each in samples}


def test_the_gauges_show_waiting_work_open_alarms_and_failing_notifications(bench):
    bench.enrol()
    with web_hook() as hook:
        hook.status = 500
        bench.api.post("/channels", json={"name": "hook", "url": hook.url}).raise_for_status()
        bench.play((4, cell(2, 3.9)))
        bench.wait(60)
        notify(bench.engine, lambda: bench.now)
    bench.work()
    assert scrape(bench)["worker_waiting_jobs"] == 0
    bench.deliver(reading(80, **cell(2, 3.9)))
    bench.db.execute("UPDATE work SET arrived_at = %s", (bench.now,))
    bench.wait(7)
    figures = scrape(bench)
    assert (figures["worker_waiting_jobs"], figures["worker_lag_seconds"]) == (1, 7)
    assert (figures["ready worker"], figures["ready ingest"]) == (1, 0)
    assert figures["alarms_open critical"] == bench.alarms("severity").count(("critical",)) > 0
    assert figures["notifications_failing"] == figures["notifications_pending"] > 0


def test_a_counter_stays_with_its_process_through_reconnections_and_the_ends_of_others(bench, wait_for):
    def dropped():
        return {name.split()[1]: value for name, value in scrape(bench).items() if name.startswith("ingest_dropped")}

    with connect(bench.database_url) as first, connect(bench.database_url) as second:
        for process, connection in enumerate((first, second), 1):
            HeartbeatSender("ingest").beat(connection, bench.now, None, {PROCESS: process, "dropped": 10 * process})
            connection.commit()
        assert dropped() == {"00000001": 10, "00000002": 20}
        bench.wait(1)
        HeartbeatSender("ingest").beat(bench.db, bench.now, None, {PROCESS: 1, "dropped": 15})
        assert dropped() == {"00000001": 15, "00000002": 20}
    wait_for(lambda: dropped() == {"00000001": 15})
