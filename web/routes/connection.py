"""How a device's node connects, and its key."""

from fastapi import APIRouter, Response

from packwatch.server.enrolment import firmware, nodes
from packwatch.server.enrolment import service as enrolment
from packwatch.server.monitoring.readiness import checks_of
from packwatch.server.network import is_loopback
from packwatch.server.registry.brokers import find_broker
from packwatch.server.registry.models import find_device
from packwatch.server.sources import brokers
from packwatch.server.store import heartbeats
from packwatch.server.store.database import driver
from packwatch.web.context import Context, PageContext
from packwatch.web.routes.device import device_page

router = APIRouter(prefix="/devices/{id}")


@router.get("/connection")
def connection_page(context: Context, id: str) -> Response:
    return connection_page_with(context, id, None)


@router.post("/key")
def rotate_key(context: Context, id: str) -> Response:
    return connection_page_with(context, id, enrolment.rotate_key(context.call, id).api_key)


@router.post("/key/revoke")
def revoke_key(context: Context, id: str) -> Response:
    enrolment.revoke_key(context.call, id)
    return connection_page_with(context, id, None)


def connection_page_with(context: PageContext, id: str, key: str | None) -> Response:
    call, device = context.call, find_device(context.call.session, id)
    mqtt = nodes.connection_of(call, device)
    joined, host = mqtt.joined, mqtt.host or context.request.url.hostname
    key = None if joined else key  # that broker has logins of its own
    return device_page(
        context,
        id,
        "device/connection.html",
        key=key,
        mqtt=mqtt,
        host=host,
        joined=joined,
        others=[each for each in nodes.packs_of(call.session, device.node or device.id) if each is not device],
        broker=brokers.view_of(call, find_broker(call.session, device.broker)) if device.broker else None,
        takes_several=device.wire_format.told_apart_by is not None,
        local_only=is_loopback(host or "") and not joined,
        setup=firmware.node_setup(call, id, key, host),
        checks=checks_of(heartbeats.alive(driver(call.session), call.now)),
    )
