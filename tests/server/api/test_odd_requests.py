"""No request gives a 500. The addresses are generated, so nothing here may notify one or listen to one."""

import json
import re
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path
from random import Random
from urllib.parse import quote, urlencode

import msgspec
import pytest
import uvicorn
from fastapi.routing import iter_route_contexts
from sqlalchemy import select

from packwatch.devices.presets import preset
from packwatch.server.access import users
from packwatch.server.learning.models import Fit
from packwatch.server.notifications import transport
from packwatch.server.registry.models import Device
from packwatch.server.transfer.job import import_uploads
from tests.support.bench import cell
from tests.support.oddities import CURSORS, DEEP, DEPTH, TEXTS, VALUES
from tests.web.visitors import PASSWORD, Visitor

LOG = b"time,voltage_v,current_a\n2026-05-01T00:00:00Z,13.1,-2\n2026-05-01T00:00:10Z,13.1,-2\n"
NEW_DEVICE = {"chemistry": "lfp", "cells": 4, "capacity_ah": 100}
REQUIRED = NEW_DEVICE | {
    "name": "fresh",
    "role": "viewer",
    "password": PASSWORD,
    "url": "json://127.0.0.1/never-sent",
    "relay": "charge",
    "closed": False,
    "ids": [1],
    "devices": ["shed"],
    "site": "",
    "duration_s": 60,
    "topic_prefix": "fresh",
    "host": "127.0.0.1",
}
FORM = {"Content-Type": "multipart/form-data; boundary=b"}
ODD_BODIES = [
    *(({"Content-Type": "application/json"}, body) for body in [*DEEP, b"\xff", b"9" * 5000, b'{"\\ud800":1}']),
    ({"Content-Type": "multipart/form-data"}, b"x"),
    ({"Content-Type": "multipart/form-data; boundary=" + "b" * 300}, b"x"),
    (FORM, b"--b\r\n\0\r\n\r\n"),
    (FORM, b"--b\r\nContent-Disposition: form-data\r\n\r\nx\r\n--b--"),
    (FORM, b'--b\r\nContent-Disposition: form-data; name="file"; filename="\xff\0"\r\n\r\nx\r\n--b--'),
    (FORM, b'--b\r\nContent-Disposition: form-data; name="file"\r\n\r\nx\r\n--b--'),
    *(
        (
            {"Content-Type": f"multipart/form-data; charset={charset}; boundary=b"},
            b'--b\r\nContent-Disposition: form-data; name="name"\r\n\r\n\\ud800\xff\r\n--b--',
        )
        for charset in ("undefined", "unicode_escape", "rot13")
    ),
]


@pytest.fixture
def stocked(bench, monkeypatch):
    """The bench with one of everything, and for each path the values that name something there."""
    monkeypatch.setattr(transport, "send", lambda *_: pytest.fail("a notification was to be sent"))
    bench.enrol(control="manual")
    bench.enrol("spare")
    bench.play((8, cell(2, 3.9) | {"relays": {"charge": True, "discharge": True}}))
    command = bench.api.post("/devices/shed/commands", json={"relay": "charge", "closed": False}).raise_for_status()
    bench.api.post("/devices/shed/imports", content=LOG).raise_for_status()
    import_uploads(bench.engine, lambda: bench.now)
    bench.work()
    bench.api.post("/devices/shed/events", json={"kind": "cell_replaced", "cell": 1}).raise_for_status()
    bench.api.post("/devices/shed/capacity-tests").raise_for_status()
    bench.api.post("/channels", json={key: REQUIRED[key] for key in ("name", "url")}).raise_for_status()
    bench.api.post("/banks", json={"id": "1", "devices": ["shed"]}).raise_for_status()
    bench.api.post("/brokers", json={"id": "1", "host": "127.0.0.1"}).raise_for_status()
    with bench.call() as call:
        for name in ("admin", "spare"):
            users.add_user(call, users.NewUser(name=name, role="admin", password=PASSWORD))
        device = call.session.scalar(select(Device.pk).where(Device.id == "shed"))
        times = {"created_at": bench.now, "applies_after": bench.now}
        errors = {"error_before": 9, "error_after": 5, "error_unit": "mV", "note": ""}
        profile = msgspec.to_builtins(preset("lfp"))
        call.session.add(Fit(device=device, kind="profile", state="applied", profile=profile, **times, **errors))
    bench.client("viewer")
    bench.db.execute("UPDATE tokens SET id = 718281828 WHERE role = 'admin'")  # where no generated id revokes it

    def known(method, path):
        removes = (method == "delete" and path.endswith("/devices/{id}")) or path == "/devices/{id}/remove"
        ids = {"/devices/": "spare" if removes else "shed", "/commands/": command.json()["id"], "/tokens/": 2}
        chosen = next((value for part, value in ids.items() if part in path), 1)
        named = {"name": "spare", "chemistry": "lfp", "kind": "cell_over_voltage", "relay": "charge", "move": "open"}
        return {"id": chosen, "fit": 1, "number": 1, "event": 1, "test": 1} | named

    return known


def operations(description):
    for path, methods in description["paths"].items():
        if not path.endswith(("/test", "/search", "/look", "/topics", "/listen")):
            yield from ((method, path, operation) for method, operation in methods.items())


def test_generated_requests_get_the_answers_that_the_description_promises(
    bench, stocked, tmp_path, free_port, wait_for
):
    description = json.loads(json.dumps(bench.app.openapi()))
    description["paths"] = {path: description["paths"][path] for _, path, _ in operations(description)}
    for method, path, operation in operations(description):
        for parameter in operation.get("parameters", []):
            if parameter["in"] == "path":
                parameter["schema"] = {"enum": [stocked(method, path)[parameter["name"]]]}
            elif "maxItems" in parameter["schema"]:  # uvicorn itself refuses an address over 64 KiB, in plain text
                parameter["schema"]["maxItems"] = 10
    (tmp_path / "api.json").write_text(json.dumps(description))
    port = free_port()
    server = uvicorn.Server(uvicorn.Config(bench.app, port=port, log_config=None))
    thread = threading.Thread(target=server.run)
    thread.start()
    options = (
        f"run api.json --url http://127.0.0.1:{port} --seed 1 --max-examples {DEPTH} --no-shrink --warnings off"
        " --checks not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
        " --exclude-path /readyz --suppress-health-check all --generation-database none --continue-on-failure"
    )
    options += " --phases fuzzing --mode positive" if DEPTH == 1 else " --phases coverage,fuzzing --mode all"
    token = f"Authorization: {bench.api.headers['Authorization']}"
    try:
        wait_for(lambda: server.started)
        command = [Path(sys.executable).with_name("schemathesis"), *options.split(), "--header", token]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    finally:
        server.should_exit = True
        thread.join()
    print(result.stdout, result.stderr)
    assert result.returncode == 0


def encoded(fields):
    return urlencode(fields, doseq=True, errors="surrogatepass")


def address(path, values):
    return path.format(**{name: quote(str(value), safe="", errors="surrogatepass") for name, value in values.items()})


def odd_addresses(path, values, query_names):
    for name in re.findall(r"\{(\w+)\}", path):
        yield from (address(path, values | {name: text}) for text in TEXTS if text.strip("."))
    for name in query_names:
        texts = CURSORS if name == "cursor" else TEXTS
        yield from (f"{address(path, values)}?{encoded({name: text})}" for text in texts)


def failures_of(client, requests, count):
    """Each route and cause once, from a seeded choice of the requests that keeps their order."""
    chosen = sorted(Random(1).sample(range(len(requests)), min(count, len(requests))))
    failures, statuses = {}, Counter()
    for path, method, url, headers, body in (requests[index] for index in chosen):
        try:
            response = client.request(method, url, headers=headers, content=body)
            statuses[response.status_code] += 1
            cause = response.text[:100] if response.status_code >= 500 or response.status_code == 401 else None
        except Exception as error:
            cause = repr(error)[:100]
        if cause:
            failures.setdefault((method, path, cause), f"{method} {url[:120]} {(body or b'')[-120:]}: {cause}")
    print(f"{len(chosen)} of {len(requests)} requests: {statuses}", *failures.values(), sep="\n")
    assert statuses[200] + statuses[303] and statuses[422], "the requests do not reach the code behind the routes"
    return list(failures.values())


def test_no_odd_value_in_any_field_of_the_api_gives_a_500(bench, stocked):
    description, requests = bench.app.openapi(), []
    as_json = {"Content-Type": "application/json"}
    for method, path, operation in sorted(operations(description), key=lambda each: each[0] == "delete"):
        if path == "/readyz":
            continue
        values, url = stocked(method, path), f"http://testserver{path}"
        content = operation.get("requestBody", {}).get("content", {})
        name = re.search(r"schemas/([\w-]+)", json.dumps(content))
        shape = description["components"]["schemas"][name[1]] if name else {}
        usual = {key: REQUIRED.get(key, "fresh") for key in shape.get("required", [])}
        body = json.dumps(usual).encode() if name else LOG if content else None
        query_names = [each["name"] for each in operation.get("parameters", []) if each["in"] == "query"]
        cases = [(odd, as_json, body) for odd in odd_addresses(url, values, query_names)]
        cases += [(address(url, values), *odd) for odd in ODD_BODIES if content]
        for key in shape.get("properties", []):
            for value in VALUES:
                unique = {each: f"fresh{len(requests) + len(cases)}" for each in ("id", "name") if each in usual}
                cases.append((address(url, values), as_json, json.dumps(usual | unique | {key: value}).encode()))
        requests += [(path, method, *case) for case in cases]
    assert failures_of(bench.api, requests, 200 * DEPTH) == []


def test_no_odd_value_in_a_pages_address_or_form_gives_a_500(bench, stocked):
    visitor = Visitor(bench.app)
    visitor.log_in("admin")
    visitor.headers["X-CSRF-Token"] = visitor.csrf_token("/account")
    as_form = {"Content-Type": "application/x-www-form-urlencoded"}
    query_names = ["cursor", "start", "end", "site", "device", "q", "sort", "page", "state", "chemistry", "time_zone"]
    usual = {}  # by a form's address, its fields as the page fills them in
    routes = [(method, path) for method, path, _ in operations(pages_of(bench.app)) if "log" not in path]
    for path in (path for method, path in routes if method == "get" and "export" not in path):
        page = visitor.get(address(path, stocked("get", path))).text
        for action, form in re.findall(r'<form[^>]*?(?:action|post)="([^"?]+)(.*?)</form>', page, re.DOTALL):
            fields = re.findall(r'<(?:input|select|button)[^>]*? name="(\w+)"(?:[^>]*? value="([^"]*)")?', form)
            usual[action] = {name: value or REQUIRED.get(name, "") for name, value in fields}
    assert "capacity_ah" in usual["/enrol"]
    requests = []
    for method, path in routes:
        values = stocked(method, path)
        url = address(path, values)
        fields = usual.get(url, {})
        cases = [(odd, as_form, None) for odd in odd_addresses(path, values, query_names if method == "get" else [])]
        if method == "post":
            cases += [(url, *odd) for odd in ODD_BODIES]
            filled = {name: value for name, value in fields.items() if value != ""}
            cases += [(url, as_form, encoded(filled | {name: text}).encode()) for name in fields for text in TEXTS]
        requests += [(path, method, *case) for case in cases]
    views, forms = ([each for each in requests if each[1] == method] for method in ("get", "post"))
    assert failures_of(visitor, views, 30 * DEPTH) + failures_of(visitor, forms, 100 * DEPTH) == []


def pages_of(app):
    """The pages' routes, in the shape of an OpenAPI description."""
    paths = {}
    for route in iter_route_contexts(app.routes):
        if getattr(route, "methods", None) and route.path not in app.openapi()["paths"]:
            paths.setdefault(route.path, {}).update({method.lower(): {} for method in route.methods})
    return {"paths": paths}
