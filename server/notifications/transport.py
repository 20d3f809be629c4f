"""Apprise, which knows the services. It is imported when first needed, since that takes a second and 40 MB."""

import logging
import re
from typing import TYPE_CHECKING
from urllib.parse import unquote

from packwatch.devices.validation import printable
from packwatch.server.errors import Invalid
from packwatch.server.notifications.plain import plain

if TYPE_CHECKING:
    from apprise import NotifyBase

TIMEOUT_S = 30
MAX_ERROR_LENGTH = 300
LEAST_SECRET_LENGTH = 12

logging.getLogger("apprise").propagate = False  # its lines can quote a URL with its secret


def _service(url: str) -> "NotifyBase":
    from apprise import Apprise, AppriseAsset, OverflowMode

    asset = AppriseAsset(app_id="Packwatch", app_desc="Packwatch", image_url_mask="", image_url_logo="")
    try:
        service = Apprise.instantiate(url, asset=asset, suppress_exceptions=True)
    except ValueError:
        service = None
    if service is None or not service.enabled:
        raise Invalid(
            "url: Apprise cannot use this address. It looks like mailto://user:password@example.com, "
            "json://host/path, tgram://TOKEN/CHAT or ntfy://host/topic"
        )
    # Apprise would send a text of any length, and one that the service refuses holds up the channel's later messages.
    if "overflow=" not in url.partition("?")[2].lower():
        service.overflow_mode = OverflowMode.TRUNCATE
    return service


def service_name(url: str) -> str:
    """Raises `Invalid` for an address that Apprise cannot use."""
    return str(_service(url).service_name)


def name_and_masked(url: str) -> tuple[str, str]:
    """The service, and enough of the address to know it by. Some keep their secret in the path or the query."""
    try:
        service = _service(url)
    except Invalid:  # a new release of Apprise may drop a service that is in use
        return "Unknown", f"{url.partition(':')[0]}://…"
    address = service.url(privacy=True).partition("?")[0]  # type: ignore[no-untyped-call]
    scheme, _, rest = address.partition("://")
    return str(service.service_name), f"{scheme}://{rest.partition('/')[0]}/…"


def send(url: str, tone: str, title: str, body: str) -> str | None:
    """Return why it failed, or None."""
    from apprise import Apprise, NotifyFormat

    title, body = plain(title), plain(body)
    try:
        result = Apprise(_service(url)).notify(body, title, tone, body_format=NotifyFormat.TEXT, timeout=TIMEOUT_S)
    except Invalid as error:
        return str(error)
    if result:
        return None
    reason = "; ".join(dict.fromkeys(entry.message for entry in result.logs())) or "the service gave no reason"
    for part in re.split(r"[/:@?&=]", url):
        if len(part) >= LEAST_SECRET_LENGTH:
            reason = reason.replace(part, "…").replace(unquote(part), "…")
    return printable(reason)[:MAX_ERROR_LENGTH]
