"""How `--help` reads: commands under headings, and options in words, without Python's types."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import typer
from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption
from typer.models import CommandFunctionType

TERM_WIDTH = 24  # a longer option has its explanation on the next line

Parameter = TyperArgument | TyperOption


class PlainCommand(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (each for each in self.params if isinstance(each, TyperArgument))
        return ["[OPTIONS]", *(_term(each) if each.required else f"[{_term(each)}]" for each in arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write(formatter, _parameter_sections(self.get_params(ctx)))


class PlainGroup(TyperGroup):
    headings: ClassVar[Mapping[str, Sequence[str]]] = {}  # the names of the commands under each

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections = {
            heading: [(name, _first_sentence(self.commands[name].help or "")) for name in names]
            for heading, names in (self.headings or {"Commands": list(self.commands)}).items()
        }
        _write(formatter, sections | _parameter_sections(self.get_params(ctx)))


class Commands(typer.Typer):
    """A group of commands with that kind of help."""

    def __init__(self, help: str | None = None, cls: type[PlainGroup] = PlainGroup) -> None:
        super().__init__(
            help=help,
            cls=cls,
            no_args_is_help=True,
            add_completion=False,
            pretty_exceptions_enable=False,
            rich_markup_mode=None,
        )

    def command(self, name: str | None = None, **options: Any) -> Callable[[CommandFunctionType], CommandFunctionType]:
        return super().command(name, cls=PlainCommand, **options)


def _write(formatter: Any, sections: Mapping[str, Sequence[tuple[str, str]]]) -> None:
    """All sections share one column for the explanations."""
    width = min(max(len(term) for rows in sections.values() for term, _ in rows), TERM_WIDTH)
    for heading, rows in sections.items():
        with formatter.section(heading):
            formatter.write_dl([(term.ljust(width), text) for term, text in rows], col_max=width)


def _first_sentence(text: str) -> str:
    return text.split(". ")[0].removesuffix(".") + "."


def _parameter_sections(parameters: Sequence[Any]) -> dict[str, list[tuple[str, str]]]:
    sections = defaultdict(list)
    for each in sorted(parameters, key=lambda each: (isinstance(each, TyperOption), not each.required)):
        if isinstance(each, TyperArgument):
            heading = "Arguments"
        else:
            heading = each.rich_help_panel or ("Required options" if each.required else "Options")
        if not each.hidden and (text := _explanation(each)):
            sections[heading].append((_term(each), text))
    return sections


def _term(parameter: Parameter) -> str:
    choices = "|".join(map(str, parameter.type_descriptor.choices or ()))
    if isinstance(parameter, TyperArgument):
        return parameter.metavar or choices or parameter.name.upper()
    names = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return names
    word = parameter.name.rpartition("_")[2].upper()  # mostly a unit, as in --capacity-ah AH
    if parameter.type_descriptor.is_path and word != "DIR":
        word = "FILE"
    return f"{names} {parameter.metavar or choices or word}"


def _explanation(parameter: Parameter) -> str:
    sentences = [parameter.help or ""]
    if parameter.min is not None and parameter.max is not None:
        sentences.append(f"From {parameter.min:g} to {parameter.max:g}.")
    if default := _default(parameter):
        sentences.append(f"Default: {default}.")
    if parameter.envvar:
        sentences.append(f"Also set by {parameter.envvar}.")
    return " ".join(sentences).strip()


def _default(parameter: Parameter) -> str:
    default = parameter.default
    if isinstance(parameter.show_default, str):
        return parameter.show_default
    if isinstance(default, bool):
        return parameter.opts[0] if default else ""
    if default is None or not parameter.show_default:
        return ""
    values = default if isinstance(default, tuple | list) else (default,)
    return " ".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)
