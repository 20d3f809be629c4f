import json
import random

import pytest

from packwatch.devices.errors import PackwatchError
from packwatch.devices.presets import CHEMISTRIES, load_profile, preset
from packwatch.devices.profile import MAX_PROFILE_BYTES, dump_profile, parse_profile

# Every later release must open this file as it stands.
VERSION_1 = """{"format_version": 1, "name": "bench cell", "chemistry": "nmc", "source": "typed in",
"capacity_ah": 2.5, "empty_v": 3.0, "full_v": 4.2,
"ocv": {"soc_pct": [0, 50, 100], "voltage_v": [3.1, 3.7, 4.18], "sigma_v": [0.02, 0.01, 0.01]},
"overvoltage": {"soc_pct": [0, 100], "temperature_c": [25], "series_ohm_ah": [[0.1, 0.08]],
"rc_8s_ohm_ah": [[0, 0]], "rc_60s_ohm_ah": [[0.03, 0.02]], "rc_600s_ohm_ah": [[0, 0]], "hysteresis_v": [[0, 0]]},
"uncertainty": {"resistance_pct": 20, "overvoltage_pct": 10, "capacity_pct": 2}}"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_of_the_first_format_opens_in_any_usual_encoding(encoding):
    profile = parse_profile(VERSION_1.replace("\n", "\r\n").encode(encoding))
    assert (profile.name, profile.capacity_ah, profile.ocv.voltage_v) == ("bench cell", 2.5, (3.1, 3.7, 4.18))
    assert profile == parse_profile("\ufeff" + VERSION_1) == parse_profile(json.loads(VERSION_1))


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        ("3.7, 4.18", "3.7, 3.6", "voltage_v must rise"),
        ("3.7, 4.18", "3.7, NaN", r"ocv.voltage_v\[2\]"),
        ("3.7, 4.18", "3.7, 1e999", r"ocv.voltage_v\[2\]"),
        ("3.7, 4.18", "3.7", "one length"),
        ("[0, 50, 100]", "[0, 0.5, 1]", "from 0 to 100"),
        ("[[0.1, 0.08]]", "[[0.1]]", "each table must have 1 rows"),
        ("[[0.1, 0.08]]", "[[0.1, -0.08]]", "series_ohm_ah"),
        ('"empty_v": 3.0', '"empty_v": 4.3', "below full_v"),
        ('"empty_v": 3.0, ', "", "empty_v"),
        ('"nmc"', '"NMC 811"', "small letters"),
        ("bench cell", r"bench\u0000cell", "printable"),
        ('"format_version": 1', '"format_version": 2', "upgrade Packwatch"),
        ("2}}", "2}", "not a JSON file"),
        ("typed in", "x" * MAX_PROFILE_BYTES, "larger than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_faulty_profile_is_refused_with_its_cause(good, bad, cause):
    with pytest.raises(PackwatchError, match=cause):
        parse_profile(VERSION_1.replace(good, bad))


def test_damaged_bytes_give_a_profile_or_a_clear_error():
    rng, refused = random.Random(0), 0
    for _ in range(500):
        content = bytearray(VERSION_1.encode())
        content[rng.randrange(len(content))] = rng.randrange(256)
        try:
            profile = parse_profile(bytes(content))
        except PackwatchError:
            refused += 1
        else:
            assert parse_profile(dump_profile(profile)) == profile
    assert refused > 300


@pytest.mark.parametrize("content", [b"", b"[]", b"null", b"[" * 100_000])
def test_other_json_is_not_a_profile(content):
    with pytest.raises(PackwatchError, match="The profile is not"):
        parse_profile(content)


@pytest.mark.parametrize("name", CHEMISTRIES)
def test_each_preset_is_a_valid_file_that_says_where_it_came_from(name, tmp_path):
    path = tmp_path / "profile.json"
    path.write_bytes(dump_profile(preset(name)))
    profile = load_profile(str(path))
    assert profile == load_profile(name.upper())
    assert "typical" in profile.source
    assert profile.empty_v <= profile.ocv.voltage_v[0] < profile.ocv.voltage_v[-1] <= profile.full_v


@pytest.mark.parametrize("name", ["lipo", ".", "a\0b"])
def test_a_name_that_is_neither_preset_nor_file_lists_the_presets(name):
    with pytest.raises(PackwatchError, match="lfp, nmc"):
        load_profile(name)
