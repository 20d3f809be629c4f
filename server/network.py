"""Addresses and ports on this machine."""

import errno
import ipaddress
import socket

from packwatch.server.errors import StartError

LOOPBACK = "127.0.0.1"
EVERY_ADDRESS = ("0.0.0.0", "::")


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as listener:
        return int(listener.getsockname()[1])


def local_address(host: str) -> str:
    """Where this machine reaches a server that listens on `host`."""
    return {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def require_free_port(host: str, port: int, option: str) -> None:
    """Name the cause now, instead of leaving it to the log of a child that fails."""
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            message = f"port {port} is already in use on {host}; stop what uses it, or choose another with {option}"
        elif error.errno == errno.EACCES:
            message = f"this user may not listen on port {port}; choose one above 1023 with {option}"
        else:
            message = f"cannot listen on {host}; --host takes an address of this machine ({error.strerror})"
        raise StartError(message) from error
