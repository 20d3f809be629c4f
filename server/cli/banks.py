"""`packwatch bank`. Heavy modules are imported inside, so that `--help` is quick."""

from typing import Annotated

import typer

from packwatch.server.cli.help import Commands
from packwatch.server.cli.options import DataDir

bank_app = Commands("Group packs that are wired in parallel into banks.")
BankId = Annotated[str, typer.Argument(metavar="ID")]


@bank_app.command("add")
def add_bank(
    bank_id: BankId,
    devices: Annotated[list[str], typer.Argument(metavar="PACK...", help="The ids of enrolled packs.")],
    name: Annotated[str, typer.Option(help="Shown on the pages; by default the id.")] = "",
    current_from: Annotated[
        str | None, typer.Option(metavar="ID", help="A device in the packs' common lead, such as a shunt.")
    ] = None,
    data_dir: DataDir = None,
) -> None:
    """Make a bank."""
    from packwatch.server.banks import service
    from packwatch.server.banks.schemas import NewBank
    from packwatch.server.cli.calls import open_call
    from packwatch.server.schema import checked

    new = checked(NewBank, {"id": bank_id, "devices": devices, "name": name, "current_from": current_from})
    with open_call(data_dir) as call:
        service.add_bank(call, new)
    print(f"Added {new.id}.")


@bank_app.command("list")
def list_banks(data_dir: DataDir = None) -> None:
    """List the banks, one a line: id, SOC, packs and the codes of its findings, separated by tabs."""
    from packwatch.server.banks import views
    from packwatch.server.banks.schemas import BankQuery
    from packwatch.server.cli.calls import open_call

    with open_call(data_dir) as call:
        cursor: str | None = ""
        while cursor is not None:
            page = views.list_banks(call, BankQuery(cursor=cursor))
            for bank in page.items:
                soc = "-" if bank.soc_pct is None else f"{bank.soc_pct:.0f}%"
                codes = ",".join(dict.fromkeys(finding.code for finding in bank.findings))
                print(bank.id, soc, ",".join(bank.devices), codes or "-", sep="\t")
            cursor = page.next


@bank_app.command("remove")
def remove_bank(bank_id: BankId, data_dir: DataDir = None) -> None:
    """Remove a bank. Its packs and their history stay."""
    from packwatch.server.banks import service
    from packwatch.server.cli.calls import open_call

    with open_call(data_dir) as call:
        service.remove_bank(call, bank_id)
    print(f"Removed {bank_id}.")
