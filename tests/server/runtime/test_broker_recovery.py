"""The embedded broker is started again when it lives but no longer works."""

import psutil
import pytest

from packwatch.server.broker.probe import Probe
from packwatch.server.runtime.supervisor import BROKER_PATIENCE_S, MAX_RESTART_DELAY_S, _Supervised
from tests.support.mqtt import Peer
from tests.support.tools import wait_for


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="this system cannot limit another process")
def test_after_a_write_error_it_is_restarted_and_keeps_what_it_had_accepted(nats_process):
    broker, watch = nats_process.broker, _Supervised(nats_process, 0.0)
    with Peer(broker.connect("ingest", durable=True)) as ingest:
        assert ingest.subscribe("bms/+/telemetry")
    with Peer(broker.connect("node", durable=False)) as node:
        node.publish("bms/shed/telemetry", "before")
    assert nats_process.fault() is None
    psutil.Process(nats_process.process.pid).rlimit(psutil.RLIMIT_FSIZE, (4096, 4096))
    with Probe(broker.account) as probe:
        probe.client.publish("bms/shed/telemetry", "too much" * 1000, qos=1)
        probe.wait(lambda: nats_process.fault() is not None)
    watch.check(1.0)
    watch.check(1.0 + MAX_RESTART_DELAY_S)
    with Peer(broker.connect("ingest", durable=True)) as ingest:
        ingest.publish("bms/shed/telemetry", "after")
        wait_for(lambda: set(ingest.payloads) == {b"before", b"after"})
    assert nats_process.fault() is None


def test_it_is_restarted_when_it_has_failed_the_round_trip_for_long_without_a_break(nats_process):
    watch, first, deaf = _Supervised(nats_process, 0.0), nats_process.process, "does not accept messages at QoS 1"
    for turn, finding in enumerate([deaf, None, deaf, "unknown without ingest", "unknown without ingest", deaf]):
        watch.hear(finding, turn * BROKER_PATIENCE_S)
    assert first.poll() is None
    watch.hear(deaf, 6 * BROKER_PATIENCE_S)
    watch.check(7 * BROKER_PATIENCE_S)
    assert (first.poll() is not None, nats_process.exit_status()) == (True, None)
