"""Parse the notation for phenotypes and covariates, such as ``os_days+os_event:survival``."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations, pairwise

from afdask.cohort.matching.identifiers import find_column, similar_columns
from afdask.errors import InputError, suggest
from afdask.formats.cells.numbers import tidy
from afdask.formats.context import Context
from afdask.formats.grid import Table
from afdask.phenotypes.types.families import FAMILIES

Names = str | Iterable[str] | None
COVARIATE_TYPES = ("category", "continuous", "spline")


@dataclass(frozen=True)
class Spec:
    """One phenotype or covariate as the user wrote it (`text`), with its columns in the sample table.

    `kind` is the declared type, or None if the values are to decide the type.
    """

    text: str
    name: str
    column: int
    kind: str | None = None
    level: str | None = None
    event_name: str = ""
    event_column: int | None = None
    entry_name: str = ""
    entry_column: int | None = None

    @property
    def columns(self) -> list[int]:
        """The column of values, followed by those of the event and the entry time if there are any."""
        return [at for at in (self.column, self.event_column, self.entry_column) if at is not None]

    @property
    def label(self) -> str:
        """The name as a methods paragraph gives it."""
        return f"{self.name} (natural cubic spline)" if self.kind == "spline" else self.name


def parse_specs(given: Names, role: str, table: Table, context: Context) -> list[Spec]:
    """Parse a list of names, or one comma-separated string. `role` is "phenotype" or "covariate"."""
    kinds = tuple(FAMILIES) if role == "phenotype" else COVARIATE_TYPES
    if isinstance(given, str):
        given = _split(given, kinds, table)
    if given is not None and not isinstance(given, Iterable):
        raise InputError(f"{role}s is {given!r}, but must be a list of column names.")
    return [_parse(tidy(str(text)), role, kinds, table, context) for text in (() if given is None else given)]


def _split(text: str, kinds: tuple[str, ...], table: Table) -> list[str]:
    """Split at commas, but keep together the longest run of parts that names a column."""
    parts, specs = text.split(","), []
    while parts:
        runs = (",".join(parts[:count]) for count in range(len(parts), 1, -1))
        spec = next((run for run in runs if _names_columns(tidy(run), kinds, table)), parts[0])
        del parts[: spec.count(",") + 1]
        specs.append(spec)
    return [spec for spec in specs if spec.strip()]


def _names_columns(text: str, kinds: tuple[str, ...], table: Table) -> bool:
    """Return whether the text, commas included, is one phenotype or covariate of this table."""
    if text in table.header:
        return True
    name, kind, level = _declared(text, kinds)
    if level is not None and "," in level:
        found = similar_columns(name, table.header)
        return bool(found) and level in table.cells(found[0])
    return name in table.header or (_has_events(kind) and bool(_time_and_event(name, table)))


def _declared(text: str, kinds: tuple[str, ...]) -> tuple[str, str | None, str | None]:
    """Split ``NAME:TYPE=LEVEL`` into its three parts, with None for a part that is absent."""
    found = re.fullmatch(rf"(.+?)\s*:\s*({'|'.join(kinds)})\s*(?:=\s*(.*))?", text, re.IGNORECASE | re.DOTALL)
    return (text, None, None) if found is None else (found[1], found[2].lower(), found[3])


def _has_events(kind: str | None) -> bool:
    return kind in FAMILIES and FAMILIES[kind].has_events


def _time_and_event(name: str, table: Table) -> list[str]:
    """Cut `name` at plus signs into the names of two columns, or else of three. Return nothing if it cannot be done."""
    signs = [at for at, sign in enumerate(name) if sign == "+"]
    cuts = (cut for count in (1, 2) for cut in combinations(signs, count))
    ways = ([name[start + 1 : stop].strip() for start, stop in pairwise((-1, *cut, len(name)))] for cut in cuts)
    return next((parts for parts in ways if all(similar_columns(part, table.header) for part in parts)), [])


def _parse(text: str, role: str, kinds: tuple[str, ...], table: Table, context: Context) -> Spec:
    """Return the Spec of one phenotype or covariate. A column's exact title wins over any reading as notation."""

    def column(name: str) -> int:
        return find_column(name, table.header, table.name, context)

    name, kind, level = (text, None, None) if text in table.header else _declared(text, kinds)
    if kind is None and not similar_columns(name, table.header):
        stem, _, suffix = name.rpartition(":")
        if similar_columns(stem, table.header) or _time_and_event(stem, table):
            raise InputError(
                f'The {role} "{text}" has the unknown type "{suffix}". '
                f"The types are {', '.join(kinds)}.{suggest(suffix, kinds)}"
            )
        if role == "phenotype" and (parts := _time_and_event(name, table)):
            count = "two" if len(parts) == 2 else "three"
            raise InputError(f'The phenotype "{text}" names {count} columns. For survival, write {text}:survival.')
    if level is not None and (role != "phenotype" or not FAMILIES[str(kind)].takes_level or not level):
        takers = ", ".join(name for name, family in FAMILIES.items() if family.takes_level)
        raise InputError(
            f'The {role} "{text}" cannot be read: only phenotypes of the types {takers} take a level, '
            "and it must not be empty."
        )
    if not _has_events(kind):
        return Spec(text, name, column(name), kind, level)
    parts = _time_and_event(name, table) or [part.strip() for part in name.split("+")]
    if len(parts) not in (2, 3):
        raise InputError(
            f'The phenotype "{text}" needs a time and an event column. Write TIME+EVENT:{kind}, or '
            f"ENTRY+EXIT+EVENT:{kind} for delayed entry."
        )
    *first, time, event = parts
    entry = (first[0], column(first[0])) if first else ("", None)
    return Spec(text, time, column(time), kind, level, event, column(event), *entry)
