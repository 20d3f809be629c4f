"""The profiles that devices start from: the presets, and those that users gave."""

from sqlalchemy import select

from packwatch.devices.presets import CHEMISTRIES, preset
from packwatch.devices.profile import Profile
from packwatch.server.access.call import Call
from packwatch.server.errors import NotFound
from packwatch.server.registry.models import ENROLLED, Device
from packwatch.server.schema import Output, Page, Paging, page_of


class GivenProfile(Output):
    device: str
    device_name: str
    chemistry: str
    name: str
    source: str


def get_preset(chemistry: str) -> Profile:
    if chemistry not in CHEMISTRIES:
        raise NotFound(f"there is no such preset; there are {', '.join(CHEMISTRIES)}")
    return preset(chemistry)


def list_given(call: Call, paging: Paging) -> Page[GivenProfile]:
    """In the order of the devices' ids."""
    name, source = (Device.profile[key].as_string().label(key) for key in ("name", "source"))
    statement = (
        select(Device.id.label("device"), Device.name.label("device_name"), Device.chemistry, name, source)
        .where(ENROLLED, name.is_not(None), Device.id > (paging.after(str) or ""))
        .order_by(Device.id)
        .limit(paging.limit + 1)
    )
    return page_of(call.session.execute(statement).all(), paging, lambda row: row.device, GivenProfile.model_validate)
