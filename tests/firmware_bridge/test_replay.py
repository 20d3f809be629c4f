import io
import time

import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.devices.logs import read_log
from packwatch.firmware_bridge.node_client import NodeClient, NodeError
from packwatch.firmware_bridge.replay import replay, schedule
from tests.support.receiver import DEVICE, receiving

NOW_S = 1_800_000_000.75


def log_at(*times_s):
    return read_log(io.BytesIO(("time_s,voltage_v\n" + "".join(f"{t},{10 / 3}\n" for t in times_s)).encode()))


@pytest.mark.parametrize("speed", [None, 0.5, 1, 60])
def test_relative_times_move_by_whole_seconds_to_just_before_they_are_sent(speed):
    log = log_at(5.5, 65, 605.5)
    plan = schedule(log, NOW_S, speed=speed)
    assert plan.shift_s % 1 == 0
    assert 0 <= (plan.due_s - log.series.time_s - plan.shift_s).min() < 1
    assert plan.due_s[[0, -1]].tolist() == [NOW_S, NOW_S + (600 / speed if speed else 0)]


def test_absolute_times_are_kept_unless_a_start_is_given():
    log = log_at(1.7e9, 1.7e9 + 10)
    assert schedule(log, NOW_S).shift_s == 0
    assert schedule(log, NOW_S, start_s=1.7e9 + 500).shift_s == 500


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (log_at(1.5e9), {}, "before 2020"),
        (log_at(NOW_S + 90), {}, "90 s in the future"),
        (log_at(0, 600), {"start_s": NOW_S, "speed": 2}, "300 s in the future"),
    ],
)
def test_times_that_the_server_would_replace_are_refused(log, options, message):
    with pytest.raises(PackwatchError, match=message):
        schedule(log, NOW_S, **options)


@pytest.mark.parametrize("speed", [None, 5000])
def test_every_row_arrives_at_full_precision(broker, speed):
    log = log_at(*range(2500))
    with receiving(broker) as server, NodeClient(server.url, DEVICE, server.key) as node:
        server.confirm_from_now_on()
        plan = schedule(log, time.time(), speed=speed)
        replay(log, node, plan)
        assert time.time() >= plan.due_s[-1]
        assert server.readings == [
            {"ts": row + plan.shift_s, "boot": node.boot, "seq": row, "pack_v": 10 / 3} for row in range(2500)
        ]


def test_rows_without_a_receipt_are_named(broker):
    log = log_at(*range(10))
    with receiving(broker) as server, NodeClient(server.url, DEVICE, server.key) as node:
        server.confirm_from_now_on(lost={2, 3, 4, 9})
        with pytest.raises(
            NodeError, match=r"6 are confirmed, 0 were not sent and 4 are unconfirmed: rows 3 to 5, 10$"
        ):
            replay(log, node, schedule(log, time.time()), patience_s=2)
