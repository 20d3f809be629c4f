import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from packwatch.devices.reading import Reading, Relays
from packwatch.devices.validation import validate
from packwatch.firmware_bridge.native import decode

KEYS = list(Reading.__struct_fields__)
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["charge", "x"]), inner),
    max_leaves=6,
)


def test_a_literal_message_is_read():
    decoded = decode(b'{"ts": 5.5, "cells_v": [3.3, null], "current_a": -4, "relays": {"charge": false}, "x": 1}')
    assert decoded.readings == [Reading(ts=5.5, cells_v=[3.3, None], current_a=-4.0, relays=Relays(charge=False))]
    assert not decoded.refusals


@pytest.mark.parametrize("word", ["nan", "-nan", "NaN", "None", "null", "Infinity", '"nan"', '""'])
def test_words_for_no_number_are_missing_values(word):
    decoded = decode(f'{{"pack_v": 13.2, "current_a": {word}, "faults": ["nan \\" None"]}}'.encode())
    assert decoded.readings == [Reading(pack_v=13.2, faults=['nan " None'])]
    assert not decoded.bad_fields


def test_numbers_in_quotes_and_relays_as_digits_are_understood():
    decoded = decode(b'\xef\xbb\xbf {"pack_v": "13.2", "relays": {"charge": 1, "discharge": 0}}\0')
    assert decoded.readings == [Reading(pack_v=13.2, relays=Relays(True, False))]


def test_the_largest_allowed_message_is_read():
    assert len(decode(json.dumps([{"cells_v": [3.301] * 16}] * 1000).encode()).readings) == 1000
    assert len(decode(json.dumps({"cells_v": [3.3] * 512}).encode()).readings[0].cells_v) == 512


@pytest.mark.parametrize(
    ("payload", "code"),
    [
        (b" " * (2**20 + 1), "too_large"),
        (json.dumps([{"pack_v": 1}] * 1001).encode(), "too_many_readings"),
        (json.dumps({"cells_v": [3.3] * 513}).encode(), "too_many_cells"),
        (b"[" * 100_000, "not_json"),
        (b'"' + b'\\"' * 100_000, "not_json"),
        (b'{"pack_v": ' + b"9" * 10_000 + b"}", "not_json"),
    ],
    ids=range(6),
)
def test_input_past_a_limit_is_refused(payload, code):
    decoded = decode(payload)
    assert ([refusal.code for refusal in decoded.refusals], decoded.readings) == ([code], [])


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.sampled_from([key for key in KEYS if key != "pack_v"]), anything)
def test_one_bad_field_never_costs_the_rest(key, value):
    (reading,) = decode(json.dumps({"pack_v": 13.2, key: value}).encode()).readings
    validate(reading, 1.8e9)
    assert reading.pack_v == 13.2
    assert 1.5e9 < reading.ts <= 1.8e9 + 60
    json.dumps([reading.cells_v, reading.current_a, reading.temps_c, reading.soc_pct], allow_nan=False)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.binary(max_size=40))
def test_any_bytes_give_readings_or_a_reason(payload):
    decoded = decode(payload)
    assert decoded.readings or decoded.refusals or json.loads(payload.strip(b"\0")) == []
