import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from packwatch.server.runtime.probes import web_problem
from packwatch.server.settings import Settings


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        (b'{"ready": false, "checks": {"database": "ok", "worker": "not running"}}', "worker: not running"),
        (b"<html>another program</html>", "/readyz answers 503 Service Unavailable"),
    ],
)
def test_a_server_that_is_not_ready_is_described_in_words(body, problem):
    class NotReady(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(503)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), NotReady) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        assert web_problem(Settings(http_port=server.server_port)) == problem
