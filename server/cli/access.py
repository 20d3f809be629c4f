"""`packwatch user` and `packwatch token`. Heavy modules are imported inside, so that `--help` is quick."""

import sys
from typing import Annotated

import typer

from packwatch.devices.errors import PackwatchError
from packwatch.server.access.roles import Role
from packwatch.server.cli.help import Commands
from packwatch.server.cli.options import DataDir

user_app = Commands("Manage the people who may log in.")
token_app = Commands("Manage API tokens.")

RoleOption = Annotated[
    Role, typer.Option("--role", help="A viewer reads, an operator acts on packs, an admin does all.")
]
PasswordStdin = Annotated[bool, typer.Option("--password-stdin", help="Read the password from standard input.")]


def _read_password(from_stdin: bool) -> str:
    if from_stdin:
        return sys.stdin.readline().rstrip("\r\n")
    if not sys.stdin.isatty():
        raise PackwatchError("there is no terminal to ask for a password on; pass it with --password-stdin")
    return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True))


@user_app.command("add")
def add_user(name: str, role: RoleOption, password_stdin: PasswordStdin = False, data_dir: DataDir = None) -> None:
    """Add a login."""
    from packwatch.server.access import users
    from packwatch.server.cli.calls import open_call
    from packwatch.server.schema import checked

    new = checked(users.NewUser, {"name": name, "role": role, "password": _read_password(password_stdin)})
    with open_call(data_dir, create=True) as call:
        users.add_user(call, new)
    print(f"Added {new.name} as {role}.")


@user_app.command("password")
def set_password(name: str, password_stdin: PasswordStdin = False, data_dir: DataDir = None) -> None:
    """Set a new password, and end that user's logins."""
    from packwatch.server.access import users
    from packwatch.server.cli.calls import open_call
    from packwatch.server.schema import checked

    change = checked(users.UserChange, {"password": _read_password(password_stdin)})
    with open_call(data_dir) as call:
        user = users.change_user(call, name, change)
    print(f"Changed the password of {user.name}.")


@token_app.command("create")
def create_token(name: str, role: RoleOption, data_dir: DataDir = None) -> None:
    """Print a new API token, and nothing else."""
    from packwatch.server.access import tokens
    from packwatch.server.cli.calls import open_call
    from packwatch.server.schema import checked

    new = checked(tokens.NewToken, {"name": name, "role": role})
    with open_call(data_dir, create=True) as call:
        issued = tokens.create_token(call, new)
    print(issued.token)
