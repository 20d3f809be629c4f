"""The pages of banks and of sites."""

from typing import Any

from fastapi import APIRouter, Response

from packwatch.server.banks import service, views
from packwatch.server.banks.schemas import BankChange, BankQuery, NewBank
from packwatch.server.fleet import overview, sites
from packwatch.server.fleet.schemas import FleetQuery
from packwatch.server.schema import Paging, checked
from packwatch.web.context import Context, Form, filled
from packwatch.web.rendering import redirect

router = APIRouter()


@router.get("/banks")
def banks_page(context: Context) -> Response:
    banks = views.list_banks(context.call, context.query(BankQuery))
    return context.page("banks/list.html", banks=banks, free=views.free_packs(context.call))


@router.post("/banks")
def add_bank(context: Context, form: Form) -> Response:
    bank = service.add_bank(context.call, checked(NewBank, _settings(form)))
    return redirect(context.request, f"/banks/{bank.id}")


@router.get("/banks/{id}")
def bank_page(context: Context, id: str) -> Response:
    bank = views.get_bank(context.call, id)
    return context.page("banks/bank.html", bank=bank, free=views.free_packs(context.call, bank.sites))


@router.post("/banks/{id}")
def change_bank(context: Context, id: str, form: Form) -> Response:
    service.change_bank(context.call, id, checked(BankChange, _settings(form)))
    return context.done("Saved.", f"/banks/{id}")


@router.post("/banks/{id}/remove")
def remove_bank(context: Context, id: str) -> Response:
    service.remove_bank(context.call, id)
    return redirect(context.request, "/banks")


@router.get("/sites")
def sites_page(context: Context) -> Response:
    """With `site`, the page of that one. A name can hold anything, so it is no part of the path."""
    query = context.query(FleetQuery)
    if not query.site:
        return context.page("fleet/sites.html", sites=sites.list_sites(context.call, context.query(Paging)))
    sites.check_site(context.call, query.site)
    banks = views.list_banks(context.call, BankQuery(site=query.site))
    newest = sites.newest_reading(context.call, query.site)
    fleet = overview.overview(context.call, query)
    return context.page("fleet/site.html", query=query, fleet=fleet, banks=banks, newest=newest)


def _settings(form: Form) -> dict[str, Any]:
    values = {"current_from": None} | filled(form, blank=("name",))
    typed = str(values.pop("more", "")).replace(",", " ").split()
    return values | {"devices": [*form.getlist("devices"), *typed]}
