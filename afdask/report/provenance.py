"""How a run was asked for, as its report records it. Addresses lose their credentials."""

import os
import re
import shlex
from typing import Any

import click
from click.core import ParameterSource

from afdask.storage.location import Location, redact


def command_line(context: click.Context) -> str:
    """Return the running command as a line for a shell, with only the options that the user gave."""
    words = context.command_path.split()
    for option in context.command.params:
        if option.name and context.get_parameter_source(option.name) is ParameterSource.COMMANDLINE:
            value = context.params[option.name]
            if isinstance(value, bool):
                words.append((option.opts if value else option.secondary_opts)[0])
            else:
                flag = option.opts[:1] if isinstance(option, click.Option) else []
                for each in value if isinstance(value, list | tuple) else [value]:
                    words += [*flag, _redacted(str(each))]
    return shlex.join(words)


def python_call(function: str, keywords: dict[str, Any]) -> str:
    """Return the text of a call of an afdask function, with … in place of arguments that are data."""
    return f"afdask.{function}(cohort, {', '.join(f'{name}={_written(value)}' for name, value in keywords.items())})"


def file_names(*arguments: Any) -> list[str]:
    """Return the names of the files among `arguments`, which may be files, lists of files, or data."""
    values = [each for value in arguments for each in (value if isinstance(value, list | tuple) else [value])]
    return [_redacted(str(value)) for value in values if isinstance(value, str | os.PathLike | Location)]


def _written(value: Any) -> str:
    if names := file_names(value):
        return repr(names if isinstance(value, list | tuple) else names[0])
    return str(value) if value is None or isinstance(value, int | float) else "…"


def _redacted(text: str) -> str:
    """Return an option's value without credentials. It may hold several addresses, with commas between them."""
    return ",".join(map(redact, re.split(r",(?=\w+://)", text)))
