import json

from packwatch.devices.reading import Reading
from packwatch.firmware_bridge.outbox import Outbox


def filled(count, cells=1):
    outbox = Outbox(boot=7, resend_after_s=10)
    for _ in range(count):
        outbox.add(Reading(cells_v=[1 / 3] * cells))
    return outbox


def taken(outbox, now_s):
    return [reading["seq"] for reading in json.loads(outbox.take_batch(now_s) or "[]")]


def test_a_message_holds_at_most_500_readings_and_256_kb():
    assert taken(filled(501), 0) == list(range(500))
    outbox = filled(100, cells=512)
    batches = list(iter(lambda: outbox.take_batch(0), None))
    assert 240_000 < max(map(len, batches)) <= 256_000
    assert [reading["seq"] for batch in batches for reading in json.loads(batch)] == list(range(100))


def test_what_has_no_receipt_is_sent_again_at_growing_intervals():
    outbox = filled(5)
    taken(outbox, 0)
    outbox.confirm([(-5, 1), (4, 2**62)], 1)
    assert [taken(outbox, now_s) for now_s in (9, 12, 25, 33)] == [[], [2, 3], [], [2, 3]]


def test_a_server_that_is_behind_gets_only_what_it_passed_over():
    outbox = filled(2000)
    for now_s in range(4):
        taken(outbox, now_s)
    outbox.confirm([(0, 499)], 50)
    assert taken(outbox, 51) == []
    outbox.confirm([(1000, 1499)], 55)
    assert (taken(outbox, 56), taken(outbox, 56)) == (list(range(500, 1000)), [])


def test_a_reading_with_no_voltage_still_has_the_required_key():
    outbox = filled(0)
    outbox.add(Reading(current_a=1.0))
    assert json.loads(outbox.take_batch(0)) == [{"boot": 7, "seq": 0, "current_a": 1.0, "pack_v": None}]
