import pytest

from packwatch.server.access import users
from tests.web.visitors import PASSWORD, Visitor


@pytest.fixture
def visit(bench):
    """`visit(role)` logs a user of that role in to the bench's pages, without a browser."""

    def log_in(role="admin"):
        with bench.call() as call:
            users.add_user(call, users.NewUser(name=role, role=role, password=PASSWORD))
        visitor = Visitor(bench.app)
        assert visitor.log_in(role).status_code == 303
        return visitor

    return log_in
