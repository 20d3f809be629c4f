import os
import socket

import pytest

from packwatch.server.store.database import connect


@pytest.mark.skipif(not hasattr(socket, "TCP_USER_TIMEOUT"), reason="this system has no TCP user timeout")
def test_both_ends_give_up_on_data_that_is_never_acknowledged(database_url):
    with connect(database_url) as connection, socket.socket(fileno=os.dup(connection.fileno())) as ours:
        assert ours.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) == 30_000
        assert connection.execute("SHOW tcp_user_timeout").fetchone() == ("30000",)
