import re

import pytest
from fastapi.testclient import TestClient

from packwatch.server.access import logins, users
from packwatch.server.api.context import CSRF_HEADER, LOGIN_COOKIE
from packwatch.server.errors import Conflict, Forbidden, Throttled

ADA = {"name": "Ada", "role": "admin", "password": "correct horse"}


def log_in(bench, name="ada", password=ADA["password"], address="10.0.0.1"):
    with bench.call() as call:
        return logins.log_in(call.session, name, password, address, bench.now)


def browser(bench, secret):
    return TestClient(bench.app, "http://testserver/api/v1", cookies={LOGIN_COOKIE: secret})


def test_only_the_health_checks_are_open(bench):
    anonymous = TestClient(bench.app, headers={"Authorization": "Bearer wrong"})
    routes = [(method, path) for path, methods in bench.app.openapi()["paths"].items() for method in methods]
    answered = {
        path
        for method, path in [*routes, ("get", "/openapi.json")]
        if anonymous.request(method, re.sub(r"{\w+}", "1", path)).status_code != 401
    }
    assert answered == {"/healthz", "/readyz"}


def test_each_role_can_do_its_part_and_no_more(bench):
    bench.enrol()
    requests = [
        ("get", "/devices/shed/readings", None),
        ("patch", "/devices/shed", {"name": "x"}),
        ("post", "/devices/shed/key", None),
        ("post", "/tokens", {"name": "t", "role": "admin"}),
        ("get", "/users", None),
        ("get", "/audit", None),
        ("delete", "/devices/shed", None),
    ]
    for role, allowed in [("viewer", 1), ("operator", 3), ("admin", 7)]:
        client = bench.client(role)
        statuses = [client.request(method, path, json=body).status_code for method, path, body in requests]
        assert all(status < 300 for status in statuses[:allowed])
        assert statuses[allowed:] == [403] * (len(requests) - allowed)


def test_a_revoked_token_stops_working(bench):
    issued = bench.api.post("/tokens", json={"name": "grafana", "role": "viewer"}).json()
    headers = {"Authorization": f"Bearer {issued['token']}"}
    assert "packwatch_devices 0.0" in bench.api.get("http://testserver/metrics", headers=headers).text
    assert issued["token"] not in str(bench.db.execute("SELECT * FROM tokens").fetchall())
    bench.api.delete(f"/tokens/{issued['id']}")
    assert bench.api.get("/devices", headers=headers).status_code == 401


def test_a_login_needs_its_csrf_token_to_change_anything_and_expires(bench):
    bench.api.post("/users", json=ADA)
    assert bench.db.execute("SELECT password_hash FROM users").fetchone()[0].startswith("$argon2id$")
    client = browser(bench, log_in(bench))
    (csrf_token,) = bench.db.execute("SELECT csrf_token FROM logins").fetchone()
    new = {"name": "t", "role": "viewer"}
    assert client.get("/devices").status_code == 200
    assert client.post("/tokens", json=new).status_code == 403
    assert client.post("/tokens", json=new, headers={CSRF_HEADER: csrf_token}).status_code == 201
    bench.wait(logins.LOGIN_LIFE.total_seconds())
    assert client.get("/devices").status_code == 401


def test_a_new_password_ends_the_logins(bench):
    bench.api.post("/users", json=ADA)
    client = browser(bench, log_in(bench))
    bench.api.patch("/users/ada", json={"password": "battery staple"})
    assert client.get("/devices").status_code == 401
    assert log_in(bench) is None


def test_failed_attempts_are_throttled_without_locking_the_user_out_elsewhere(bench):
    bench.api.post("/users", json=ADA)
    assert [log_in(bench, password="guess") for _ in range(5)] == [None] * 5
    with pytest.raises(Throttled, match="15 min"):
        log_in(bench)
    assert log_in(bench, address="10.0.0.2")
    bench.wait(15 * 60)
    assert log_in(bench)


def test_the_last_admin_stays_and_names_are_unique(bench):
    bench.api.post("/users", json=ADA)
    assert bench.api.post("/users", json=ADA | {"name": "ADA"}).status_code == 409
    assert bench.api.delete("/users/ada").status_code == 409
    assert bench.api.patch("/users/ada", json={"role": "viewer"}).status_code == 409


def test_the_setup_code_works_only_until_there_is_an_admin(bench):
    with bench.call() as call:
        code = users.setup_code(call.session)
        with pytest.raises(Forbidden):
            users.check_setup_code(call.session, "guess")
        users.check_setup_code(call.session, code)
        users.add_user(call, users.NewUser(**ADA))
        with pytest.raises(Conflict):
            users.check_setup_code(call.session, code)


def test_readiness_names_what_is_missing(bench):
    bench.work()
    response = bench.api.get("http://testserver/readyz")
    assert response.status_code == 503
    assert {name: check for name, check in response.json()["checks"].items() if check != "ok"} == {
        "ingest": "not running",
        "broker": "unknown without ingest",
    }
