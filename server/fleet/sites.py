"""Sites, which are no more than the names that packs give as theirs."""

from datetime import datetime

from sqlalchemy import func, select

from packwatch.server.access.call import Call
from packwatch.server.errors import NotFound
from packwatch.server.history.schemas import BinnedSpan
from packwatch.server.history.together import MAX_PACKS, JointChart, joint_chart
from packwatch.server.registry.models import ENROLLED, Device, DeviceStatus
from packwatch.server.registry.shunts import is_shunt
from packwatch.server.schema import Label, Output, Page, Paging, page_of


class SiteView(Output):
    name: str
    packs: int


class SiteChartQuery(BinnedSpan):
    site: Label


def list_sites(call: Call, paging: Paging) -> Page[SiteView]:
    """In the order of their names."""
    statement = select(Device.site.label("name"), func.count().label("packs")).group_by(Device.site)
    statement = statement.where(ENROLLED, Device.site > (paging.after(str) or ""))
    rows = call.session.execute(statement.order_by(Device.site).limit(paging.limit + 1)).all()
    return page_of(rows, paging, lambda row: row.name, SiteView.model_validate)


def check_site(call: Call, site: str) -> None:
    if not call.session.scalar(select(Device.pk).where(ENROLLED, Device.site == site).limit(1)):
        raise NotFound("no pack is at that site")


def newest_reading(call: Call, site: str) -> datetime | None:
    statement = select(func.max(DeviceStatus.reading_ts)).join(Device, Device.pk == DeviceStatus.device)
    return call.session.scalar(statement.where(ENROLLED, Device.site == site))


def chart(call: Call, query: SiteChartQuery) -> JointChart:
    check_site(call, query.site)
    packs = select(Device).where(ENROLLED, Device.site == query.site, ~is_shunt()).order_by(Device.id)
    return joint_chart(call, call.session.scalars(packs.limit(MAX_PACKS + 1)).all(), query)
