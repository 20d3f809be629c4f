import re

from packwatch.web.app import PAGES
from tests.support.bench import reading
from tests.web.visitors import PASSWORD, Visitor, report


def test_a_viewer_can_change_nothing_and_is_offered_nothing(bench, visit):
    bench.enrol()
    report(bench)
    viewer = visit("viewer")
    entries = bench.items("/audit")
    for route in (route for module in PAGES for route in module.router.routes):
        path = re.sub(r"{\w+}", "1", route.path.replace("devices/{id}", "devices/shed"))
        if path in ("/login", "/logout", "/account", "/account/password"):
            continue
        if "POST" in route.methods:
            assert viewer.submit(path).status_code in (403, 422), path
        elif path.startswith(("/admin", "/enrol")):
            assert viewer.get(path).status_code == 403, path
        elif not path.endswith("/export"):
            buttons = re.findall(r"<button(?![^>]*type=.button)[^>]*>([^<]+)", viewer.get(path).text)
            assert set(buttons) <= {"Log out", "Download", "Show"}, path
    assert bench.items("/audit") == entries


def test_users_are_added_changed_and_removed_on_the_record(bench, visit):
    admin = visit()
    admin.submit("/admin/users", name="Zoë ?#", role="viewer", password=PASSWORD)
    url = re.search(r'action="(/admin/users/Z[^"/]+)"', admin.get("/admin/users").text)[1]
    admin.submit(url, role="operator", password="")
    assert "Zoë ?# Operator" in admin.read("/admin/users")
    admin.submit(f"{url}/remove")
    assert "only admin" in admin.submit("/admin/users/admin/remove").json()["detail"]
    log = admin.read("/admin/audit", target="Zoë ?#")
    assert re.findall(r"user:admin (\S+)", log) == ["user.remove", "user.role", "user.add"]


def test_a_token_works_until_it_is_revoked(bench, visit):
    admin = visit()
    token = re.search(r"pw_\w+", admin.submit("/admin/tokens", name="grafana", role="viewer").text)[0]
    bearer = {"Authorization": f"Bearer {token}"}
    assert token not in admin.read("/admin/tokens")
    assert bench.api.get("/fleet", headers=bearer).status_code == 200
    admin.submit(f"/admin/tokens/{bench.items('/tokens')[-1]['id']}/revoke")
    assert bench.api.get("/fleet", headers=bearer).status_code == 401


def test_a_new_password_ends_the_other_logins_only(bench, visit):
    here, elsewhere = visit("viewer"), Visitor(bench.app)
    elsewhere.log_in("viewer")
    assert here.submit("/account/password", current_password="guess", password="a new one").status_code == 422
    here.submit("/account/password", current_password=PASSWORD, password="a new one")
    assert (here.get("/").status_code, elsewhere.get("/").status_code) == (200, 303)


def test_system_health_shows_rate_lag_refusals_and_disk_use(bench, visit):
    bench.enrol()
    bench.wait(60)
    bench.deliver([reading(at_s) for at_s in range(31, 61)], b"not json")
    bench.wait(20)
    health = bench.get("/system")
    assert (health["readings_per_s"], health["worker_lag_s"], health["waiting_devices"]) == (0.5, 20, 1)
    assert [(refusal["device"], refusal["count"]) for refusal in health["refusals"]] == [("shed", 1)]
    assert 0 < health["tables"][0]["size_bytes"] < health["database_bytes"]
    assert "Worker Problem Not running" in visit().read("/admin")
    bench.work()
    assert bench.get("/system")["worker_lag_s"] == 0


def test_publishing_to_home_assistant_is_switched_and_given_a_login(bench, visit):
    admin = visit()
    admin.submit("/admin/home-assistant", enabled="true")
    assert "Copy the password now" in admin.submit("/admin/home-assistant/login").text
    assert [bench.get("/home-assistant")[name] for name in ("enabled", "has_login")] == [True, True]
    admin.submit("/admin/home-assistant")
    admin.submit("/admin/home-assistant/login/revoke")
    assert [bench.get("/home-assistant")[name] for name in ("enabled", "has_login")] == [False, False]


def test_the_audit_log_shows_lists_and_truth_values_in_words(bench, visit):
    bench.enrol()
    bench.api.patch("/devices/shed", json={"probe_names": ["Top", "Side"], "learn": False})
    page = visit().read("/admin/audit")
    assert "probe_names (Top, Side)" in page and "learn no" in page
