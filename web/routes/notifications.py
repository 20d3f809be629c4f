"""Administration of the notification channels."""

from fastapi import APIRouter, Response

from packwatch.server.fleet import overview
from packwatch.server.notifications import channels
from packwatch.server.schema import Paging, checked
from packwatch.web.visit import Form, Visit, filled

HOME = "/admin/notifications"
MESSAGES_SHOWN = 30

router = APIRouter()


@router.get(HOME)
def channels_page(visit: Visit) -> Response:
    query = visit.query(channels.NotificationQuery, limit=MESSAGES_SHOWN)
    return visit.page(
        "admin/notifications.html",
        query=query,
        channels=channels.list_channels(visit.call, Paging()).items,
        messages=channels.list_notifications(visit.call, query),
        sites=overview.list_sites(visit.call),
    )


@router.post(HOME)
def add_channel(visit: Visit, form: Form) -> Response:
    channel = channels.add_channel(visit.call, checked(channels.NewChannel, filled(form)))
    return visit.done(f"Added {channel.name}. Send it a test.", HOME)


@router.post(HOME + "/{id}")
def change_channel(visit: Visit, id: int, form: Form) -> Response:
    change = checked(channels.ChannelChange, {"enabled": False, "site": None} | filled(form))
    return visit.done(f"Saved {channels.change_channel(visit.call, id, change).name}.", HOME)


@router.post(HOME + "/{id}/test")
def send_test(visit: Visit, id: int) -> Response:
    result = channels.test_channel(visit.call, id)
    return visit.done("The test was sent." if result.sent else f"The test failed: {result.error}", HOME)


@router.post(HOME + "/{id}/remove")
def remove_channel(visit: Visit, id: int) -> Response:
    channels.remove_channel(visit.call, id)
    return visit.done("The channel is removed.", HOME)
