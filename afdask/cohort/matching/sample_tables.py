"""One row for each sample: from several tables, joined through the columns that they share, or from several rows."""

import os
import re
from collections import defaultdict
from typing import Any, NamedTuple

from afdask.cohort.matching.decorations import find_inside
from afdask.cohort.matching.identifiers import is_counter, is_mangling, is_nameless, join, keys, loose
from afdask.errors import InputError, counted, option, some
from afdask.formats import carried_tables, open_grid, sample_tables
from afdask.formats.cells.missing import MISSING
from afdask.formats.cells.numbers import NumberStyle, is_number
from afdask.formats.context import Context
from afdask.formats.grid import Grid, Stored, Table, column_title
from afdask.storage.location import Location

_IDENTIFYING = re.compile(
    r"id\b|^id|sample|patient|subject|participant|donor|visit|number|barcode|record|key|mrn|seqn|(?:\b|_)n[or]\b",
    re.IGNORECASE,
)


class _Link(NamedTuple):
    """Each row of `many` has at most one row of `one` with the same key, which comes from these pairs of columns."""

    many: Table
    one: Table
    columns: list[tuple[int, int]]
    ours: list[str]
    theirs: list[str]

    @property
    def overlap(self) -> int:
        return len(keys(self.ours) & keys(self.theirs))

    @property
    def strength(self) -> tuple[bool, int, bool]:
        """Words before numbers, and other numbers before those that merely count the rows of both tables."""
        counting = is_counter(self.ours) and is_counter(self.theirs)
        return not is_number(max(self.ours)), self.overlap, not counting

    @property
    def pairing(self) -> set[tuple[int, int]]:
        rows = {loose(key): row for row, key in enumerate(self.theirs) if key}
        return {(row, rows[loose(key)]) for row, key in enumerate(self.ours) if loose(key) in rows}

    @property
    def titles(self) -> str:
        pairs = ((column_title(self.many.header, a), column_title(self.one.header, b)) for a, b in self.columns)
        return ", ".join(f'"{a}"' if loose(a) == loose(b) else f'"{a}" and "{b}"' for a, b in pairs)


def read_sample_table(samples: Any, expression: Any, context: Context) -> tuple[Table, Grid | None]:
    """Return one table from the `samples`, in whatever order, or else from the `expression`.

    If the expression's own file is needed for that, its grid is opened first, and returned too.
    """
    several = isinstance(samples, list | tuple) and samples and not isinstance(samples[0], dict | list)
    sources = list(samples) if several else [samples]
    paths = [Location.of(source) for source in sources if isinstance(source, str | os.PathLike)]
    is_shared = isinstance(expression, str | os.PathLike) and Location.of(expression) in paths
    grid = open_grid(expression, context) if samples is None or is_shared else None
    table, *others = carried_tables(grid, context) if grid and samples is None else sample_tables(sources, context)
    while others:
        links = ((at, _link(table, other)) for at, other in enumerate(others))
        at, link = next(((at, link) for at, link in links if link), (0, None))
        if link is None:
            raise InputError(
                f"{table.name} and {others[0].name} share no column that identifies the rows of either. The first has "
                f"{some(filter(None, table.header), 8)}, and the second {some(filter(None, others[0].header), 8)}. "
                "Give both a column of the same name and identifiers, which occur once in one of them."
                + (f" To read only some tables of a file, give {option('samples_sheet')}." if context.opened else "")
            )
        table = _merge(link, context)
        del others[at]
    return table, grid


def without_further_rows(table: Table, listed: list[str], used: set[int], context: Context) -> list[str]:
    """The identifiers, with "" in rows that add nothing to a sample's `used` columns.

    Exports have a row for each form, treatment or file. A row that is a mere copy is left to be refused.
    """
    rows = defaultdict(list)
    for row, name in enumerate(listed):
        rows[name].append(row)
    named = [at for at, title in enumerate(table.header) if not is_nameless(title)]
    listed, merged = list(listed), []
    for name, own in rows.items():
        if (
            len(own) == 1
            or name.casefold() in MISSING
            or all(len({table.cells(at)[r] for r in own}) == 1 for at in named)
        ):
            continue
        known = [{(at, cell) for at in used if (cell := table.cells(at)[row]).casefold() not in MISSING} for row in own]
        if (everything := set().union(*known)) in known:
            merged.append(name)
            for row in set(own) - {own[known.index(everything)]}:
                listed[row] = ""
    if merged:
        context.notify(
            f"{table.name} has several rows for {some(merged)}. One of each holds all that is used, and none disagrees."
        )
    return listed


def _same_titles(left: Table, right: Table) -> list[tuple[int, int]]:
    places = {loose(title): at for at, title in enumerate(right.header) if not is_nameless(title)}
    pairs = ((at, places.get(loose(title))) for at, title in enumerate(left.header) if not is_nameless(title))
    return [
        (at, other) for at, other in pairs if other is not None and is_mangling(left.header[at], right.header[other])
    ]


def _link(left: Table, right: Table) -> _Link | None:
    """Through one shared column if that is enough, else through all, else through identifiers under two titles."""
    same = _same_titles(left, right)
    shared = [(a, b) for a, b in same if _could_be_key(left, a) or _could_be_key(right, b)]
    # Tables with the same columns may list different samples.
    stacked = len(same) == min(sum(not is_nameless(title) for title in t.header) for t in (left, right)) > 1
    links = [link for pair in shared if (link := _through(left, right, [pair])) and (link.overlap or stacked)]
    best = max(links, key=lambda link: link.strength, default=None)
    whole = _through(left, right, shared) if len(shared) > 1 else None
    if whole and whole.overlap and (best is None or (whole.overlap >= best.overlap and not _are_distinct(best.ours))):
        return whole
    if best is not None:
        if is_number(max(best.ours)):
            _refuse_rivals(best)
        return best
    words = _word_columns(left), _word_columns(right)
    untitled = [(a, b) for a in words[0] for b in words[1] if a == words[0][0] or b == words[1][0] or (a, b) in same]
    for attempt in (_through, _through_parts):
        links = [link for pair in untitled if (link := attempt(left, right, [pair]))]
        if links := [link for link in links if 2 * link.overlap >= min(len(keys(link.ours)), len(keys(link.theirs)))]:
            return max(links, key=lambda link: link.strength)
    return None


def _through(left: Table, right: Table, columns: list[tuple[int, int]]) -> _Link | None:
    ours, theirs = _row_keys(left, [a for a, _ in columns]), _row_keys(right, [b for _, b in columns])
    if _are_distinct(theirs):
        return _Link(left, right, columns, ours, theirs)
    return _Link(right, left, [(b, a) for a, b in columns], theirs, ours) if _are_distinct(ours) else None


def _through_parts(left: Table, right: Table, columns: list[tuple[int, int]]) -> _Link | None:
    """Where one table's identifiers are inside the other's, as patients' barcodes are inside their samples'."""
    ((a, b),) = columns
    for many, one, pair in ((left, right, (a, b)), (right, left, (b, a))):
        theirs = _row_keys(one, [pair[1]])
        reading = find_inside(many.cells(pair[0]), theirs) if _are_distinct(theirs) else None
        if reading and not reading.is_twofold:
            return _Link(many, one, [pair], reading.identifiers, theirs)
    return None


def _are_distinct(names: list[str]) -> bool:
    return len(set(filled := list(filter(None, names)))) == len(filled) > 0


def _refuse_rivals(link: _Link) -> None:
    """In a database each table has an "id" of its own, and refers to another's by a column such as "patient_id"."""
    ((a, b),) = link.columns
    sides = ((link.many, link.one, b, 1), (link.one, link.many, a, -1))
    for table, other, key, order in sides if loose(link.one.header[b]) == "id" else ():
        for at, title in enumerate(table.header):
            referring = re.search(r"._?id$", title, re.IGNORECASE) and title not in other.header
            rival = _Link(table, other, [(at, key)], table.cells(at), other.cells(key))
            fits = referring and keys(rival.ours) <= keys(rival.theirs) and rival.overlap > 2
            if fits and {pair[::order] for pair in rival.pairing} != link.pairing:
                raise InputError(
                    f"{table.name} and {other.name} can be joined in two ways: through {link.titles}, or through "
                    f"{rival.titles}. Give the two columns that are meant one name, which no others have."
                )


def _could_be_key(table: Table, column: int) -> bool:
    """Words, or numbers that stand first or are titled as identifiers: ages may be distinct by chance."""
    first = next((at for at, title in enumerate(table.header) if title or not is_counter(table.cells(at))), 0)
    return column == first or bool(_IDENTIFYING.search(table.header[column])) or column in _word_columns(table)


def _word_columns(table: Table) -> list[int]:
    return [at for at in range(len(table.header)) if not any(map(is_number, table.cells(at)[:20]))][:20]


def _row_keys(table: Table, columns: list[int]) -> list[str]:
    rows = zip(*map(table.cells, columns), strict=True)
    return ["" if any(cell.casefold() in MISSING for cell in row) else " ".join(row) for row in rows]


def _merge(link: _Link, context: Context) -> Table:
    """All rows of both. Columns of one title become one, unless they disagree."""
    many, one, columns, ours, theirs = link
    distinct = list(dict.fromkeys(ours))
    found = {distinct[at]: row for at, row in join(distinct, theirs, (many.name, one.name), context).items()}
    rows: list[tuple[int | None, int | None]] = [(row, found.get(key)) for row, key in enumerate(ours)]
    rows += [(None, row) for row in sorted(set(range(len(theirs))) - set(found.values()))]
    whole = _row_keys(many, [a for a, _ in columns])
    inside, example = whole != ours, max(zip(ours, whole, strict=True))
    lacking = sum(key not in found for key in ours)
    context.notify(
        f"{many.name} and {one.name} were joined through {link.titles}."
        + (f' "{example[0]}" was found in "{example[1]}".' if inside else "")
        + (f" The second has nothing for {counted(lacking, 'row')} of the first." if lacking else "")
    )

    def cells(side: int, column: int) -> list[str]:
        own = (many, one)[side].cells(column)
        return ["" if (row := pair[side]) is None else own[row] for pair in rows]

    twins, merged = dict(_same_titles(many, one)) | dict(columns), []
    if inside and not is_mangling(many.header[columns[0][0]], one.header[columns[0][1]]):
        del twins[columns[0][0]]
    for at, title in enumerate(many.header):
        own, twin, stored = cells(0, at), twins.get(at), many.stored.get(at, Stored())
        other, second = (own, stored) if twin is None else (cells(1, twin), one.stored.get(twin, Stored()))
        if twin is None or (at, twin) in columns or all(map(_agree, own, other)):
            filled = [b if a.casefold() in MISSING else a for a, b in zip(own, other, strict=True)]
            fuller = max(stored, second, key=lambda each: (each.is_ordered, len(each.levels)))
            if title or not is_counter(many.cells(at)):
                merged.append((title, filled, fuller._replace(is_number=stored.is_number and second.is_number)))
            continue
        titles = [
            f"{title} ({table.name if many.name != one.name else number})" for number, table in enumerate(link[:2], 1)
        ]
        merged += [(titles[0], own, stored), (titles[1], other, second)]
        context.warn(f'{many.name} and {one.name} disagree on "{title}", so it is kept twice: {some(titles)}.')
    for at, title in enumerate(one.header):
        if at not in twins.values() and (title or not is_counter(one.cells(at))):
            merged.append((title, cells(1, at), one.stored.get(at, Stored())))
    header, columns_of_cells, records = map(list, zip(*merged, strict=True))
    mark = many.usual_mark if many.usual_mark == one.usual_mark else None
    return Table(f"{many.name} with {one.name}", header, columns_of_cells.__getitem__, mark, dict(enumerate(records)))


def _agree(one: str, other: str) -> bool:
    if one == other or one.casefold() in MISSING or other.casefold() in MISSING:
        return True
    return (number := NumberStyle().parse(one)) is not None and number == NumberStyle().parse(other)
