"""Warn of an option that is given twice, since Click silently keeps the last value."""

from collections import defaultdict

import click

from afdask.errors import warn


class Commands(click.Group):
    """A group of commands that warns of each value on the command line which a later value replaces."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            for given in _given(command, rest):
                if len(set(given)) > 1:
                    warn(f"{', '.join(given[:-1])} is ignored, since {given[-1]} follows it.")
        return name, command, rest


def _given(command: click.Command, arguments: list[str]) -> list[list[str]]:
    """Return, for each option that takes one value, everything that was typed for that option, in order."""
    options = {
        spelling: each
        for each in command.params
        if isinstance(each, click.Option)
        for spelling in (*each.opts, *each.secondary_opts)
    }
    given, words = defaultdict[str | None, list[str]](list), iter(arguments)
    for word in words:
        spelling, joined, value = word.partition("=")
        if word == "--":
            break
        if (each := options.get(spelling)) is not None:
            typed = word if each.is_flag else f"{spelling} {value if joined else next(words, '')}"
            if not each.multiple:
                given[each.name].append(typed)
    return list(given.values())
