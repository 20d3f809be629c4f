"""Routes for other brokers, and for working out a mapping."""

from fastapi import APIRouter

from packwatch.server.api.context import Caller
from packwatch.server.discovery.listening import Listening
from packwatch.server.schema import Page
from packwatch.server.sources import brokers, mappings

router = APIRouter(tags=["Sources"])


@router.get("/brokers")
def list_brokers(call: Caller) -> Page[brokers.BrokerView]:
    """The other brokers, each with its state and last error. Needs the admin role."""
    return Page(items=brokers.list_brokers(call), next=None)


@router.post("/brokers", status_code=201)
def add_broker(call: Caller, new: brokers.NewBroker) -> brokers.BrokerView:
    """Ingest connects within seconds. A device is read from it if it names it as `broker`. Needs the admin role."""
    return brokers.add_broker(call, new)


@router.get("/brokers/{id}")
def get_broker(call: Caller, id: str) -> brokers.BrokerView:
    """Needs the admin role."""
    return brokers.get_broker(call, id)


@router.patch("/brokers/{id}")
def change_broker(call: Caller, id: str, change: brokers.BrokerChange) -> brokers.BrokerView:
    """Needs the admin role."""
    return brokers.change_broker(call, id, change)


@router.delete("/brokers/{id}", status_code=204)
def remove_broker(call: Caller, id: str) -> None:
    """Refused while a device or Home Assistant uses it. Needs the admin role."""
    brokers.remove_broker(call, id)


@router.post("/devices/{id}/topics")
def listen_to_device(call: Caller, id: str, query: Listening) -> mappings.Topics:
    """Listens under the device's prefix, and proposes a mapping. Nothing changes. Needs the operator role."""
    return mappings.listen_to_device(call, id, query)


@router.post("/devices/{id}/mapping-preview")
def preview_mapping(call: Caller, id: str, trial: mappings.Trial) -> mappings.Preview:
    """The reading that a mapping makes of some messages. Nothing changes. Needs the operator role."""
    return mappings.preview(call, id, trial)
