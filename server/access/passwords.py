"""Password hashing with Argon2id."""

import threading
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError

_hasher = PasswordHasher()
_turns = threading.Semaphore(2)  # each hash takes 64 MB, so a burst of attempts must queue


def hash_password(password: str) -> str:
    with _turns:
        return _hasher.hash(password.encode(errors="surrogatepass"))


def matches(password_hash: str | None, password: str) -> bool:
    """Without a hash it takes as long to say no, so that timing does not show which names exist."""
    compared = password_hash or _decoy()
    try:
        with _turns:
            return _hasher.verify(compared, password.encode(errors="surrogatepass")) and password_hash is not None
    except (VerificationError, InvalidHashError):
        return False


@cache
def _decoy() -> str:
    return hash_password("nobody")
