"""What a release offered keeps working, and what users stored with it keeps opening."""

import gzip
import json
from datetime import datetime

import psycopg
import pytest

from packwatch import __version__
from packwatch.devices.profile import dump_profile, parse_profile
from packwatch.server.access.logins import log_in
from packwatch.server.backup.restoring import restore_backup
from packwatch.server.enrolment.service import restore_logins
from packwatch.server.store.migrate import migrate
from tests.promises import surface
from tests.promises.samples import PASSWORD
from tests.promises.store import RELEASES, expected_of, listed
from tests.support.bench import Bench
from tests.support.mqtt import can_connect, new_login

releases = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def test_no_route_field_command_option_or_setting_is_lost():
    promised, lines = set(surface.PROMISED.read_text().splitlines()), surface.current()
    assert surface.broken(promised, lines) == []
    assert sorted(lines - promised) == [], "run `python -m tests.promises.surface` to promise these too"


def test_a_loss_and_a_new_requirement_count_as_breaks_and_an_addition_does_not():
    promised = {"packwatch fit", "packwatch fit --out", "type New.id is string", "GET /alarms"}
    breaks = {"packwatch fit --cells is required", "type New.site is required", "GET /alarms ?site is required"}
    additions = {"packwatch plot", "packwatch plot --out is required", "type Other.id is required"}
    lines = (promised - {"packwatch fit --out"}) | breaks | additions
    assert set(surface.broken(promised, lines)) == breaks | {"packwatch fit --out"}


def test_this_release_has_stored_samples():
    assert __version__ in [release.name for release in RELEASES], "run `python -m tests.promises.store`"


def holds(old, new):
    """Later releases may add keys."""
    if isinstance(old, dict):
        return all(holds(value, new[key]) for key, value in old.items())
    return len(old) == len(new) and all(map(holds, old, new)) if isinstance(old, list) else old == new


def check_whole(bench, release):
    expected = expected_of(release)
    bench.now = datetime.fromisoformat(expected["now"])
    bench.api = bench.client("admin")
    for path, items in expected["lists"].items():
        assert holds(items, listed(bench, path)), path
    with bench.call() as call:
        assert log_in(call.session, "viewer", PASSWORD, "here", bench.now)
        restore_logins(call.session, bench.broker)
    for device, key in (expected.get("keys") or {"cart": expected["key"]}).items():
        assert can_connect(bench.broker, new_login(device), key), device
    bench.play({"cells_v": [3.9] * 4}, device="cart")
    assert len(bench.items("/devices/cart/estimates")) == len(expected["lists"]["/devices/cart/readings"]) + 1


@releases
def test_a_released_database_migrates_whole(release, empty_database_url, shared_broker):
    with psycopg.connect(empty_database_url) as connection:
        connection.execute(gzip.decompress((release / "database.sql.gz").read_bytes()))
    migrate(empty_database_url)
    with Bench(empty_database_url, shared_broker) as bench:
        check_whole(bench, release)


@releases
def test_a_released_backup_restores_whole(release, bench):
    with bench.call() as call:
        restore_backup(call.session, release / "backup.zip", print, replace=False)
    with Bench(bench.database_url, bench.broker) as restored:
        check_whole(restored, release)


@releases
def test_a_released_profile_opens_whole(release):
    content = (release / "profile.json").read_bytes()
    assert holds(json.loads(content), json.loads(dump_profile(parse_profile(content))))
