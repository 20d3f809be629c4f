"""Routes for devices and their keys."""

from typing import Annotated

from fastapi import APIRouter, Query

from packwatch.server.api.context import Caller
from packwatch.server.enrolment import service as enrolment
from packwatch.server.enrolment.schemas import EnrolledDevice, IssuedKey
from packwatch.server.fleet import views
from packwatch.server.fleet.schemas import DeviceDetail, DeviceQuery, DeviceView
from packwatch.server.registry.schemas import DeviceChange, NewDevice
from packwatch.server.schema import Page

router = APIRouter(prefix="/devices", tags=["Devices"])


@router.post("", status_code=201)
def enrol_device(call: Caller, new: NewDevice) -> EnrolledDevice:
    """The key works on return. Needs the operator role."""
    return enrolment.enrol(call, new)


@router.get("")
def list_devices(call: Caller, query: Annotated[DeviceQuery, Query()]) -> Page[DeviceView]:
    """In the order of their ids."""
    return views.list_devices(call, query)


@router.get("/{id}")
def get_device(call: Caller, id: str) -> DeviceDetail:
    return views.get_device(call, id)


@router.patch("/{id}")
def change_device(call: Caller, id: str, change: DeviceChange) -> DeviceDetail:
    """Needs the operator role."""
    return enrolment.change_device(call, id, change)


@router.delete("/{id}", status_code=204)
def remove_device(call: Caller, id: str) -> None:
    """Erases the device with all its history. Needs the admin role."""
    enrolment.remove_device(call, id)


@router.post("/{id}/key")
def rotate_key(call: Caller, id: str) -> IssuedKey:
    """A connection with the old key is dropped. Needs the operator role."""
    return enrolment.rotate_key(call, id)


@router.delete("/{id}/key", status_code=204)
def revoke_key(call: Caller, id: str) -> None:
    """The device and its history stay. Needs the operator role."""
    enrolment.revoke_key(call, id)


@router.delete("/{id}/problems", status_code=204)
def clear_problems(call: Caller, id: str) -> None:
    """Resets the counts of refused and doubtful messages. Needs the operator role."""
    views.clear_problems(call, id)
