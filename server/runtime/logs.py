"""Logging: one line per event on standard error, which leaves standard output to a command's result."""

import logging
import time

# These report routine work at the info level.
_CHATTY_LIBRARIES = ("alembic", "numba", "uvicorn")


def set_up_logging(level: str, process_name: str) -> None:
    formatter = logging.Formatter(f"%(asctime)s %(levelname)-7s {process_name}: %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    for name in _CHATTY_LIBRARIES:
        logging.getLogger(name).setLevel(logging.WARNING)
