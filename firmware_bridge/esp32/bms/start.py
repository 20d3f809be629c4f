"""What `main.py` calls."""

import _thread

from .board import RELAYS, Board
from .node import Node
from .settings import Settings
from .uplink import Uplink

STEP_MS = 250
WATCHDOG_MS = 5000
MAINTENANCE_MS = 600_000
NETWORK_STACK_BYTES = 16 * 1024


def run() -> None:
    """Protect the pack in this thread, which alone feeds the watchdog. However that ends, both relays open."""
    settings = Settings()
    board = Board(settings)
    watchdog = board.watchdog(timeout=WATCHDOG_MS)
    try:
        node = Node(board, settings)
        _thread.stack_size(NETWORK_STACK_BYTES)
        _thread.start_new_thread(Uplink(node, board, settings).run, ())
        while True:
            node.step()
            watchdog.feed()
            board.sleep_ms(STEP_MS)
    except KeyboardInterrupt:
        board.watchdog(timeout=MAINTENANCE_MS)  # it cannot be stopped, and copying new files takes a while
        raise
    finally:
        for relay in RELAYS:
            board.set_relay(relay, False)
