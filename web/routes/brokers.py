"""Administration of other brokers."""

from fastapi import APIRouter, Response

from packwatch.server.schema import checked
from packwatch.server.sources import brokers
from packwatch.web.context import Context, Form, filled

HOME = "/admin/brokers"
SECURITY = {
    "none": {"tls": False, "verify_certificate": True},
    "tls": {"tls": True, "verify_certificate": True},
    "unverified": {"tls": True, "verify_certificate": False},
}

router = APIRouter(prefix=HOME)


@router.get("")
def brokers_page(context: Context) -> Response:
    return context.page("admin/brokers.html", brokers=brokers.list_brokers(context.call))


@router.post("")
def add_broker(context: Context, form: Form) -> Response:
    added = brokers.add_broker(context.call, checked(brokers.NewBroker, _settings(form)))
    return context.done(f"Added {added.id}.", HOME)


@router.post("/{id}")
def change_broker(context: Context, id: str, form: Form) -> Response:
    brokers.change_broker(context.call, id, checked(brokers.BrokerChange, {"port": None} | _settings(form)))
    return context.done("Saved.", HOME)


@router.post("/{id}/remove")
def remove_broker(context: Context, id: str) -> Response:
    brokers.remove_broker(context.call, id)
    return context.done(f"Removed {id}.", HOME)


def _settings(form: Form) -> dict[str, object]:
    values = filled(form, blank=("username", "ca_certificate"))
    if "ca_certificate" in values:  # a browser ends its lines in its own way
        values["ca_certificate"] = values["ca_certificate"].replace("\r\n", "\n")
    security = values.pop("security", "none")
    return values | SECURITY.get(security, {"tls": security})
