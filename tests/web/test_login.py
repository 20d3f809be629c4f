import re

from packwatch.server.access import logins, users
from packwatch.server.api.context import LOGIN_COOKIE
from packwatch.web.app import PAGES
from tests.web.visitors import Visitor, text_of

ROUTES = [
    (method, re.sub(r"{\w+}", "1", route.path))
    for module in PAGES
    for route in module.router.routes
    for method in route.methods
    if route.path != "/login"
]


def test_every_page_sends_a_stranger_to_the_login(bench):
    stranger = Visitor(bench.app)
    for method, path in ROUTES:
        response = stranger.request(method, path)
        assert (response.status_code, response.headers["location"][:6]) == (303, "/login"), path
    assert stranger.get("/static/js/main.js").status_code == 200
    assert stranger.get("/api/v1/fleet").json()["status"] == 401
    assert stranger.get("/", headers={"HX-Request": "true"}).status_code == 401


def test_every_form_needs_the_csrf_token(bench, visit):
    admin = visit()
    for path in ["/login", *(path for method, path in ROUTES if method == "POST")]:
        assert admin.post(path, data={"csrf_token": "guess"}).status_code == 403, path


def test_the_cookie_is_hidden_from_scripts_and_other_sites(bench, visit):
    visit()
    for scheme in ("http", "https"):
        cookie = Visitor(bench.app, f"{scheme}://testserver").log_in("admin").headers["set-cookie"]
        assert "HttpOnly" in cookie and "SameSite=lax" in cookie
        assert ("Secure" in cookie) == (scheme == "https")


def test_a_login_leads_back_to_our_own_pages_only(bench, visit):
    admin = visit()
    assert admin.log_in("admin", next="/devices/shed?x=1").headers["location"] == "/devices/shed?x=1"
    for elsewhere in ("//example.invalid", "/\\example.invalid", "https://example.invalid", "/\t/example.invalid"):
        assert admin.log_in("admin", next=elsewhere).headers["location"] == "/"


def test_wrong_passwords_are_told_and_then_throttled(bench):
    stranger = Visitor(bench.app)
    for _ in range(logins.MAX_FAILURES_PER_NAME_AND_ADDRESS):
        assert "The name or the password is wrong" in text_of(stranger.log_in("admin"))
    assert stranger.log_in("admin").status_code == 429


def test_a_new_password_ends_the_throttle_on_its_name(bench):
    owner = Visitor(bench.app)
    assert bench.api.post("/users", json={"name": "ada", "role": "viewer", "password": "long forgotten"}).is_success
    for _ in range(logins.MAX_FAILURES_PER_NAME_AND_ADDRESS):
        owner.log_in("ada", "a wrong guess")
    assert owner.log_in("ada", "long forgotten").status_code == 429
    assert bench.api.patch("/users/ada", json={"password": "written down"}).is_success
    assert owner.log_in("ada", "written down").status_code == 303


def test_logging_out_ends_the_login_on_the_server_too(visit):
    admin = visit()
    secret = admin.cookies[LOGIN_COOKIE]
    admin.submit("/logout")
    admin.cookies.set(LOGIN_COOKIE, secret)
    assert admin.get("/").status_code == 303


def test_only_the_bearer_of_the_code_becomes_the_first_admin(bench):
    stranger = Visitor(bench.app)
    with bench.call() as call:
        code = users.setup_code(call.session)
    assert "There is no admin yet" in stranger.read("/login")
    assert code not in stranger.get("/login").text
    assert stranger.log_in("ada", setup="guess").status_code == 403
    assert "at least 8 characters" in text_of(stranger.log_in("ada", "short", setup=code))
    assert stranger.log_in("ada", setup=code).status_code == 303
    assert Visitor(bench.app).log_in("eve", setup=code).status_code == 409
    assert [user["name"] for user in bench.items("/users")] == ["ada"]


def test_errors_are_pages_for_people_and_problem_documents_for_programs(visit):
    viewer = visit("viewer")
    page, problem = viewer.get("/devices/gone"), viewer.get("/api/v1/devices/gone")
    assert (page.status_code, page.headers["content-type"]) == (404, "text/html; charset=utf-8")
    assert "No device with the id gone is enrolled" in text_of(page)
    assert problem.headers["content-type"] == "application/problem+json"
    assert "unsafe" not in page.headers["content-security-policy"]
