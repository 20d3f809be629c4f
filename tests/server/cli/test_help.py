import re

import pytest
import typer
from typer.testing import CliRunner

from packwatch.server.cli.main import app

ROOT = typer.main.get_command(app)


def commands_under(command, words=()):
    yield words, command
    for word, each in getattr(command, "commands", {}).items():
        yield from commands_under(each, (*words, word))


def help_of(*words):
    result = CliRunner().invoke(app, [*words, "--help"], prog_name="packwatch", terminal_width=80)
    assert result.exit_code == 0
    return result.output


def test_every_command_stands_once_under_a_heading_and_the_first_steps_come_first():
    text = help_of()
    listed = re.findall(r"^  ([a-z][\w-]+)  +[A-Z]", text, re.MULTILINE)
    assert sorted(listed) == sorted(name for name, command in ROOT.commands.items() if not command.hidden)
    assert listed[:3] == ["demo", "serve", "device"]
    assert "Start here:" in text and "Commands:" not in text


def test_every_help_names_all_its_options_and_no_python_type():
    for words, command in commands_under(ROOT):
        text = help_of(*words)
        assert not re.search(r"<[\w|\[\] ]+>|<=|\{[A-Z]|\bNone\b|\b(True|False)\b", text), words
        for option in (each for each in command.params if each.param_type_name == "option"):
            assert all(word in text for word in (*option.opts, *option.secondary_opts, option.envvar or "")), words


@pytest.mark.parametrize(
    ("command", "line"),
    [
        ("estimate", "Usage: packwatch estimate [OPTIONS] LOG... Estimate"),
        ("estimate", "Required options: --profile PROFILE"),
        ("estimate", "--plot Also draw"),
        ("estimate", "--condition new|used new:"),
        ("fit", "--out FILE The profile"),
        ("demo", "--http-port PORT Port of the pages and the API. From 1 to 65535. Default: 8000."),
    ],
)
def test_an_option_says_what_it_takes(command, line):
    assert line in " ".join(help_of(command).split())
