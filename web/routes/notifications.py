"""Administration of the notification channels."""

from fastapi import APIRouter, Response

from packwatch.server.fleet import overview
from packwatch.server.notifications import channels
from packwatch.server.schema import Paging, checked
from packwatch.web.context import Context, Form, filled

HOME = "/admin/notifications"
MESSAGES_SHOWN = 30

router = APIRouter()


@router.get(HOME)
def channels_page(context: Context) -> Response:
    query = context.query(channels.NotificationQuery, limit=MESSAGES_SHOWN)
    return context.page(
        "admin/notifications.html",
        query=query,
        channels=channels.list_channels(context.call, Paging()).items,
        messages=channels.list_notifications(context.call, query),
        sites=overview.list_sites(context.call),
    )


@router.post(HOME)
def add_channel(context: Context, form: Form) -> Response:
    channel = channels.add_channel(context.call, checked(channels.NewChannel, filled(form)))
    return context.done(f"Added {channel.name}. Send it a test.", HOME)


@router.post(HOME + "/{id}")
def change_channel(context: Context, id: int, form: Form) -> Response:
    change = checked(channels.ChannelChange, {"enabled": False, "site": None} | filled(form))
    return context.done(f"Saved {channels.change_channel(context.call, id, change).name}.", HOME)


@router.post(HOME + "/{id}/test")
def send_test(context: Context, id: int) -> Response:
    result = channels.test_channel(context.call, id)
    return context.done("The test was sent." if result.sent else f"The test failed: {result.error}", HOME)


@router.post(HOME + "/{id}/remove")
def remove_channel(context: Context, id: int) -> Response:
    channels.remove_channel(context.call, id)
    return context.done("The channel is removed.", HOME)
