"""Values that programs forget to expect. FUZZ_DEPTH multiplies how many cases the tests that use them try."""

import base64
import copy
import json
import os

DEPTH = int(os.environ.get("FUZZ_DEPTH", "1"))

TEXTS = [
    *("", " ", "a\0b", "a\ud800b", "\udc80", "%_\\'\"", "{0}%s", "a\r\nb", "ß²٣İ", "..", "x" * 3000),
    *("nan", "-inf", "1e999", "1e308", "-1e308", "1e39", "1e-320", "0", "-1", "9" * 400, "9" * 5000),
    *map(str, (2**15, 2**31, 2**63, -(2**63) - 1)),
    *("0001-01-01T00:00:00+23:59", "0001-01-01T00:00:00Z", "9999-12-31T23:59:59.999999-23:59", "9999-12-31T23:59:59Z"),
    *("0001-01-01T00:00", "9999-12-31T23:59", "9999-12-31", "idna", "rot13", "utf-16", "unicode_escape", "Europe"),
]
NUMBERS = [0, -1, 2**15, 2**31, 2**63, -(2**63) - 1, 10**400, 1e39, 1e308, -1e308, 1e-320, float("nan"), float("inf")]
VALUES = [*TEXTS, *NUMBERS, None, True, [], {}, [[]], [None], [2**63], ["a\0\ud800"], {"a\0\ud800": "\0"}, [1e308] * 4]
DEEP = [b"[" * 100_000, b"[" * 900 + b"]" * 900, b'{"a":' * 5000 + b"1" + b"}" * 5000]
_KEYS = [2**31, 2**63 - 1, -(2**63), 1e308, "a\0", "0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59"]
CURSORS = [
    base64.urlsafe_b64encode(key).decode()
    for key in [*(json.dumps(form).encode() for key in _KEYS for form in (key, [key, key], [key, "a"])), b'"\xff"']
]


def _places(value):
    keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    for key in keys:
        yield value, key
        yield from _places(value[key])


def with_odd_value(document, random):
    """A JSON object or array as bytes, with one value at any depth replaced."""
    changed = copy.deepcopy(document)
    places = list(_places(changed))
    # The few named fields would otherwise drown among the numbers of long arrays.
    named = [place for place in places if isinstance(place[1], str)]
    parent, key = random.choice(random.choice([places, named or places]))
    parent[key] = random.choice(random.choice([VALUES, NUMBERS]))
    return json.dumps(changed).encode()


def damaged(content, random):
    """With a stretch cut out, overwritten or added."""
    start = random.randrange(len(content) + 1)
    patch = random.choice([b"", random.randbytes(1), random.randbytes(4), b"\xff\xff", odd_bytes(random)])
    return content[:start] + patch + content[start + random.choice([0, len(patch), 1, len(content)]) :]


def odd_bytes(random):
    return random.choice(TEXTS).encode(errors="surrogatepass")
