"""Types that the API, the pages and the command line share for what comes in and goes out."""

import base64
import binascii
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, Generic, Self, TypeVar

import msgspec
from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    StringConstraints,
    ValidationError,
    model_validator,
)
from pydantic_core import core_schema

from packwatch.server.errors import Invalid

MAX_PAGE = 10_000
MAX_ROW_ID = 2**31 - 1

Item = TypeVar("Item")
Key = TypeVar("Key")
Shape = TypeVar("Shape", bound=BaseModel)


def _one_line(text: str) -> str:
    if any(c < " " or "\x7f" <= c <= "\x9f" or "\ud800" <= c <= "\udfff" for c in text):
        raise ValueError("must not hold control characters")
    return text


Label = Annotated[str, StringConstraints(strip_whitespace=True, max_length=200), AfterValidator(_one_line)]
Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=64), AfterValidator(_one_line)]


def one_of(choices: Collection[str]) -> GetPydanticSchema:
    """For `Annotated[str, ...]`: like a Literal, for choices that stand in a registry."""
    return GetPydanticSchema(lambda _type, _handler: core_schema.literal_schema(list(choices)))


class Input(BaseModel):
    """A misspelt key is refused, since ignoring it would leave the caller believing that it took effect."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)


class Output(BaseModel):
    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


class Paging(Input):
    limit: int = Field(default=1000, ge=1, le=MAX_PAGE)
    cursor: Annotated[str, StringConstraints(max_length=2000)] | None = None
    """The `next` of the page before."""

    def after(self, kind: type[Key]) -> Key | None:
        """The sort key of the last item on the page before."""
        if not self.cursor:
            return None
        try:
            key = msgspec.json.decode(base64.urlsafe_b64decode(self.cursor + "=="), type=kind)
            _check_key(key)
        except (binascii.Error, ValueError, msgspec.DecodeError):
            raise Invalid("cursor is not one that this list gave out") from None
        return key


def _check_key(key: object) -> None:
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, str):
            _one_line(part)
        elif isinstance(part, int) and abs(part) >= 2**63:
            raise ValueError("too large for the database")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next: str | None


def page_of(
    rows: Sequence[Any], paging: Paging, key: Callable[[Any], object], view: Callable[[Any], Item]
) -> Page[Item]:
    """Make a page from up to `paging.limit + 1` rows; the extra one shows that another page follows."""
    kept = rows[: paging.limit]
    cursor = None
    if len(rows) > len(kept):
        cursor = base64.urlsafe_b64encode(msgspec.json.encode(key(kept[-1]))).decode().rstrip("=")
    return Page(items=[view(row) for row in kept], next=cursor)


def explain(errors: Sequence[Mapping[str, Any]]) -> str:
    """Pydantic's findings as one sentence that names each field, and quotes no input."""
    findings = []
    for error in errors[:10]:
        place = [str(part) for part in error["loc"] if part not in ("body", "query", "path")]
        message = error["msg"].removeprefix("Value error, ")
        if error["type"] == "json_invalid":
            findings.append(f"the body is not JSON ({error.get('ctx', {}).get('error', message)})")
        elif error["type"] == "extra_forbidden":
            findings.append(f"{'.'.join(place)[:80]!r} is not a known field")
        else:
            findings.append(f"{'.'.join(place)}: {message}" if place else message)
    return "; ".join(findings)


def checked(shape: type[Shape], values: Mapping[str, Any]) -> Shape:
    """Validate a form's or a command's values as the API validates a request."""
    try:
        return shape.model_validate(values)
    except ValidationError as error:
        raise Invalid(explain(error.errors())) from None


FIRST = datetime(1970, 1, 1, tzinfo=UTC)

LAST = datetime(2200, 1, 1, tzinfo=UTC)


def _with_plus(value: object) -> object:
    """In an address, the + of an offset arrives as a space unless it was escaped."""
    return re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:\d\d)$", r"\1+\2", value) if isinstance(value, str) else value


Moment = Annotated[
    AwareDatetime,
    BeforeValidator(_with_plus),
    AfterValidator(lambda moment: min(max(moment, FIRST), LAST).astimezone(UTC)),
]


class Span(Input):
    start: Moment | None = None
    """RFC 3339, with a zone; included."""
    end: Moment | None = None
    """Included."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError("start is after end")
        return self
