"""Builds a command's flags, and its grouped help, from the table of options."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click

from hnn_cli.options import values
from hnn_cli.options.table import Option, options_of


def flags_of(name: str, own: Sequence[Option] = ()) -> Callable[[Any], Any]:
    """Returns a decorator that gives a command its `own` flags, and those that the table lists for it.

    Each value reaches the command parsed, under the name of its field.
    """
    options = [*own, *options_of(name)]
    groups: dict[str | None, str] = {option.name: option.group for option in options}
    groups["help"] = groups["quiet"]

    def show_help(context: click.Context, parameter: click.Parameter, wanted: bool) -> None:
        if wanted and not context.resilient_parsing:
            click.echo(_grouped_help(context, groups), nl=False)
            context.exit()

    def add(command: Any) -> Any:
        command = click.help_option("-h", "--help", callback=show_help)(command)
        for option in reversed(options):
            command = _flag(option)(command)
        return command

    return add


def _grouped_help(context: click.Context, groups: Mapping[str | None, str]) -> str:
    """Returns a command's help, with its options under the headings that `groups` gives by name."""
    command, formatter = context.command, context.make_formatter()
    command.format_usage(context, formatter)
    command.format_help_text(context, formatter)
    sections: dict[str, list[tuple[str, str]]] = {}
    for parameter in command.params:
        if isinstance(parameter, click.Option) and (row := parameter.get_help_record(context)):
            sections.setdefault(groups.get(parameter.name) or "Main options", []).append(row)
    width = max(len(flag) for rows in sections.values() for flag, _ in rows)
    for heading, rows in sections.items():
        with formatter.section(heading):
            formatter.write_dl([(flag.ljust(width), text) for flag, text in rows], col_max=width)
    command.format_epilog(context, formatter)
    return formatter.getvalue()


def _flag(option: Option) -> Callable[[Any], Any]:
    """Returns the click decorator for one row of the table."""

    def check(context: click.Context, parameter: click.Parameter, value: Any) -> Any:
        if option.adds_up:
            value = ",".join(value) if value else None
        return value if value in (None, ()) else values.parse(option.parse, value, option.flag)

    flag = option.flag + f"/--no-{option.flag[2:]}" * option.negatable
    kind: dict[str, Any] = {"metavar": option.metavar, "multiple": option.repeated or option.adds_up}
    if not option.metavar:
        # None means "not given", so that a config's value applies.
        kind = {"is_flag": True, "default": None if option.in_config else False}
    elif option.metavar in ("FILE", "OUT"):
        kind["type"] = click.Path(readable=False)  # for the shell's completion
    elif option.metavar == "[FILE]":
        kind |= {"type": click.Path(readable=False), "is_flag": False, "flag_value": ""}
    help = option.help + " May be repeated." * option.repeated
    return click.option(*filter(None, (option.short, flag, option.name)), callback=check, help=help, **kind)
