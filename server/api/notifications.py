"""Routes for notification channels and their queue. All need the admin role."""

from typing import Annotated

from fastapi import APIRouter, Query

from packwatch.server.api.context import Caller
from packwatch.server.notifications import channels
from packwatch.server.schema import Page, Paging

router = APIRouter(tags=["Notifications"])


@router.get("/channels")
def list_channels(call: Caller, paging: Annotated[Paging, Query()]) -> Page[channels.ChannelView]:
    return channels.list_channels(call, paging)


@router.post("/channels", status_code=201)
def add_channel(call: Caller, new: channels.NewChannel) -> channels.ChannelView:
    return channels.add_channel(call, new)


@router.patch("/channels/{id}")
def change_channel(call: Caller, id: int, change: channels.ChannelChange) -> channels.ChannelView:
    return channels.change_channel(call, id, change)


@router.delete("/channels/{id}", status_code=204)
def remove_channel(call: Caller, id: int) -> None:
    channels.remove_channel(call, id)


@router.post("/channels/{id}/test")
def test_channel(call: Caller, id: int) -> channels.TestResult:
    """Sends a message at once, and says whether that worked."""
    return channels.test_channel(call, id)


@router.get("/notifications")
def list_notifications(
    call: Caller, query: Annotated[channels.NotificationQuery, Query()]
) -> Page[channels.NotificationView]:
    """Newest first, with their failures."""
    return channels.list_notifications(call, query)
