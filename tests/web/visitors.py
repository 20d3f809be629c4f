"""Someone at the pages, with or without a browser."""

import html
import re

from fastapi.testclient import TestClient
from playwright.sync_api import expect

from tests.support.bench import reading

PASSWORD = "correct horse"
MARKUP = '<img src=x onerror="alert(1)">'
OVERCHARGED = {"cells_v": [3.45, 3.45, 3.75, 3.45]}

expect.set_options(timeout=20_000)


class Visitor(TestClient):
    def __init__(self, app, url="http://testserver"):
        super().__init__(app, url, follow_redirects=False)

    def csrf_token(self, path):
        return re.search(r'name="csrf_token" value="([^"]+)"', self.get(path).text)[1]

    def log_in(self, name, password=PASSWORD, **more):
        fields = {"username": name, "password": password, "csrf_token": self.csrf_token("/login")}
        return self.post("/login", data=fields | more)

    def submit(self, path, /, files=None, **fields):
        """Send a form as htmx does."""
        fields["csrf_token"] = self.csrf_token("/account")
        return self.post(path, data=fields, files=files, headers={"HX-Request": "true"})

    def read(self, path, **params):
        response = self.get(path, params=params or None)
        assert response.status_code == 200, response.text
        return text_of(response)


def text_of(response):
    """The words of a page, with single spaces between them."""
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def watch(page):
    """The list that a browser page's errors go to, those of the content security policy included."""
    errors = []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    return errors


def log_in(page, name, password=PASSWORD):
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(password)
    page.get_by_label("Password").press("Enter")
    page.get_by_role("button", name="Log out").wait_for()


def refresh(page):
    """Do now what a live page does every few seconds, and wait until it is done."""
    page.evaluate(
        """() => new Promise((resolve) => {
            document.addEventListener("htmx:afterRequest", () => resolve(), { once: true });
            htmx.trigger("#page", "refresh");
        })"""
    )


def report(bench, device="shed", minutes=1, **fields):
    """Let a pack report every 10 s for some minutes, and the worker catch up."""
    start_s = bench.now_s - reading(0)["ts"]
    bench.wait(60 * minutes)
    bench.deliver([reading(start_s + at_s, **fields) for at_s in range(10, int(60 * minutes) + 1, 10)], device=device)
    bench.work()
