"""Damaged messages and files are refused with a reason, and stop nothing."""

import json
import zipfile
from contextlib import suppress
from random import Random

import msgspec
import openpyxl

from packwatch.devices.errors import PackwatchError
from packwatch.devices.presets import preset
from packwatch.devices.profile import dump_profile, parse_profile
from packwatch.server.backup.restoring import restore_backup
from packwatch.server.backup.writing import write_backup
from packwatch.server.ingest.message_queue import Message
from packwatch.server.transfer.device_list import read_device_list
from tests.support.bench import START_S, reading
from tests.support.firmware import EXAMPLES
from tests.support.oddities import DEEP, DEPTH, damaged, odd_bytes, with_odd_value

ROLL = [["id", "name", "chemistry", "cells", "capacity_ah", "compare"], ["shed", "Shed", "lfp", "4", "100", "ocv"]]


def spoiled(payload, random):
    with suppress(ValueError):
        if isinstance(document := json.loads(payload), dict | list) and document and random.random() < 0.7:
            return with_odd_value(document, random)
    return random.choice([damaged(payload, random), odd_bytes(random), odd_bytes(random), random.choice(DEEP)])


def test_ingest_and_the_worker_go_on_after_damaged_messages_in_every_format(bench, caplog):
    random = Random(1)
    bench.enrol("native")
    for name, example in EXAMPLES.items():
        bench.enrol(name, format=example.format, topic_prefix=name, format_options=example.options)
    for step in range(40 * DEPTH):
        bench.wait(10)
        extras = {"pack_v": 13.1, "soc_pct": 50, "faults": ["hot"], "relays": {"charge": True}, "boot": 1}
        native = [reading(bench.now_s - START_S - age_s, seq=step * 5 - age_s + 4, **extras) for age_s in range(5)]
        sound = [("bms/native/telemetry", json.dumps(each).encode()) for each in (*native, native)]
        sound += [("bms/native/status", b"online"), ("bms/native/status", b'{"ack":"1","ok":true,"reason":"x"}')]
        odd = [(topic, spoiled(payload, random)) for topic, payload in sound]
        for name, example in EXAMPLES.items():
            odd += (round_ := example.messages(name))
            index = random.randrange(-len(round_), 0)
            topic, payload = odd[index]
            odd[index] = (topic, spoiled(payload, random))
            odd.append((topic.replace("1", random.choice(["0", "²", "9" * 5000, "-1"])), payload))
        bench.ingest.store(bench.db, [Message(*each, bench.now_s) for each in odd], bench.now)
        if step % 20 == 0:
            bench.work()
    bench.wait(600)
    since = bench.now
    for _ in range(3):
        sound = [message for name, example in EXAMPLES.items() for message in example.messages(name)]
        # After ESPHome's greeting, unchanged values count as sent again.
        sound = [message for message in sound if message != (message[0].partition("/")[0] + "/status", b"online")]
        bench.ingest.store(bench.db, [Message(*each, bench.now_s) for each in sound], bench.now)
        bench.play({}, step_s=30, device="native")
    heard = bench.db.execute("SELECT DISTINCT id FROM devices JOIN readings ON device = pk WHERE ts >= %s", (since,))
    assert {name for (name,) in heard} == {"native", *EXAMPLES}
    assert bench.ingest.totals["refused"] > 0
    assert [record.exc_text for record in caplog.records if record.exc_info] == []
    for name in ("native", *EXAMPLES):
        for part in ("", "/readings", "/estimates", "/chart"):
            bench.get(f"/devices/{name}{part}")


def test_a_damaged_profile_is_refused_or_can_be_written_and_read_again():
    random, refused = Random(1), 0
    content, fields = dump_profile(preset("lfp")), msgspec.json.decode(dump_profile(preset("lfp")))
    for _ in range(100 * DEPTH):
        for odd in (with_odd_value(fields, random), damaged(content, random), random.choice(DEEP)):
            try:
                profile = parse_profile(odd)
            except PackwatchError:
                refused += 1
            else:
                assert parse_profile(dump_profile(profile)) == profile
    assert refused > 100


def with_damaged_member(path, random):
    changed = path.with_name("changed")
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(changed, "w") as target:
        names = [member.filename for member in source.infolist() if member.file_size]
        victim = random.choice([random.choice(names), names[-1]])
        for name in source.namelist():
            target.writestr(name, spoiled(source.read(name), random) if name == victim else source.read(name))
    return changed.read_bytes()


def test_a_damaged_enrolment_list_is_read_or_refused(tmp_path):
    random, refused = Random(1), 0
    workbook = openpyxl.Workbook()
    for row in ROLL:
        workbook.active.append(row)
    workbook.save(path := tmp_path / "roll.xlsx")
    text = "\n".join(map(",".join, ROLL)).encode()
    for _ in range(40 * DEPTH):
        for odd in (damaged(text, random), damaged(path.read_bytes(), random), with_damaged_member(path, random)):
            try:
                assert read_device_list(odd)
            except PackwatchError:
                refused += 1
    assert refused > 40


def test_a_damaged_backup_is_restored_or_refused(bench, tmp_path):
    random, refused = Random(1), 0
    bench.enrol()
    bench.deliver([reading(-age_s) for age_s in range(3)])
    write_backup(bench.database_url, path := tmp_path / "backup", bench.now, str)
    for _ in range(3 * DEPTH):
        for odd in (damaged(path.read_bytes(), random), with_damaged_member(path, random)):
            (tmp_path / "odd").write_bytes(odd)
            with bench.call() as call:
                try:
                    restore_backup(call.session, tmp_path / "odd", str, replace=True)
                except PackwatchError:
                    refused += 1
                call.session.rollback()
    assert refused > 0


def test_a_column_of_remarks_in_an_enrolment_list_is_ignored():
    plain = b"id,chemistry,cells,capacity_ah\nshed,lfp,4,100"
    assert read_device_list(plain.replace(b"\n", b",Notes\n") + b",by the door") == read_device_list(plain)
