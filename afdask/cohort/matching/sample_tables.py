"""Make one table with a row for each sample, by joining several tables and by dropping rows that add nothing."""

import os
import re
from collections import defaultdict
from typing import Any, NamedTuple

from afdask.cohort.matching.decorations import find_inside
from afdask.cohort.matching.identifiers import (
    is_counter,
    is_mangling,
    is_nameless,
    is_untitled_counter,
    join,
    keys,
    loose,
)
from afdask.errors import InputError, counted, option, some
from afdask.formats import open_grid, sample_tables
from afdask.formats.cells.missing import MISSING
from afdask.formats.cells.numbers import NumberStyle, is_number
from afdask.formats.context import Context
from afdask.formats.grid import Grid, Stored, Table, column_title
from afdask.formats.parts import Parts, carried_tables
from afdask.storage.location import Location

_IDENTIFYING = re.compile(
    r"id\b|^id|sample|patient|subject|participant|donor|visit|number|barcode|record|key|mrn|seqn|(?:\b|_)n[or]\b",
    re.IGNORECASE,
)


class _Link(NamedTuple):
    """A many-to-one join of two tables: each row of `many` has at most one row of `one` with the same key.

    `columns` are the pairs of columns, one of each table, that make up the key. `many_keys` and `one_keys` have the key
    of each row.
    """

    many: Table
    one: Table
    columns: list[tuple[int, int]]
    many_keys: list[str]
    one_keys: list[str]

    @property
    def overlap(self) -> int:
        return len(keys(self.many_keys).keys() & keys(self.one_keys).keys())

    @property
    def covers_half(self) -> bool:
        """Whether the tables share at least half of the keys of the one that has fewer."""
        return 2 * self.overlap >= min(len(keys(self.many_keys)), len(keys(self.one_keys)))

    @property
    def strength(self) -> tuple[bool, int, bool]:
        """The key by which links are ranked: words first, then more shared keys, then anything but row counters."""
        counting = is_counter(self.many_keys) and is_counter(self.one_keys)
        return not is_number(max(self.many_keys)), self.overlap, not counting

    @property
    def pairing(self) -> set[tuple[int, int]]:
        """The pairs of a row of `many` and a row of `one` that are joined."""
        rows = {loose(key): row for row, key in enumerate(self.one_keys) if key}
        return {(row, rows[loose(key)]) for row, key in enumerate(self.many_keys) if loose(key) in rows}

    @property
    def titles(self) -> str:
        pairs = ((column_title(self.many.header, a), column_title(self.one.header, b)) for a, b in self.columns)
        return ", ".join(f'"{a}"' if loose(a) == loose(b) else f'"{a}" and "{b}"' for a, b in pairs)


def read_sample_table(samples: Any, expression: Any, context: Context) -> tuple[Table, Grid | None]:
    """Return one sample table, joined from the `samples` in any order, or else taken from the expression's file.

    The second value is the expression's grid if its file had to be opened for the table, and otherwise None.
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
            has_parts = any(isinstance(found, Parts) for found in context.opened.values())
            raise InputError(
                f"{table.name} and {others[0].name} share no column that identifies the rows of either. The first has "
                f"{some(filter(None, table.header), 8)}, and the second {some(filter(None, others[0].header), 8)}. "
                "Give both a column of the same name and identifiers, which occur once in one of them."
                + (f" To read only some tables of a file, give {option('samples_sheet')}." if has_parts else "")
            )
        table = _merge(link, context)
        del others[at]
    return table, grid


def without_further_rows(table: Table, listed: list[str], used: set[int], context: Context) -> list[str]:
    """Return the identifiers `listed`, with "" for each row that adds nothing to its sample's `used` columns.

    Database exports have a row for each form, treatment or file of a sample. One row is kept if it holds every value
    that the others hold. Exact copies and rows that disagree stay, so that `join` refuses them.
    """
    rows = defaultdict(list)
    for row, name in enumerate(listed):
        rows[name].append(row)
    named = [at for at, title in enumerate(table.header) if not is_nameless(title)]
    listed, merged = list(listed), []
    for name, own in rows.items():
        if len(own) == 1 or name.casefold() in MISSING:
            continue
        are_copies = all(len({table.cells(at)[row] for row in own}) == 1 for at in named)
        if are_copies:
            continue
        known = [{(at, cell) for at in used if (cell := table.cells(at)[row]).casefold() not in MISSING} for row in own]
        everything = set().union(*known)
        if everything in known:
            merged.append(name)
            for row in set(own) - {own[known.index(everything)]}:
                listed[row] = ""
    if merged:
        context.notify(
            f"{table.name} has several rows for {some(merged)}. One of each holds all that is used, and none disagrees."
        )
    return listed


def _same_titles(left: Table, right: Table) -> list[tuple[int, int]]:
    """Return the pairs of columns, one of each table, whose titles are the same but for case and punctuation."""
    places = {loose(title): at for at, title in enumerate(right.header) if not is_nameless(title)}
    pairs = ((at, places.get(loose(title))) for at, title in enumerate(left.header) if not is_nameless(title))
    return [
        (at, other) for at, other in pairs if other is not None and is_mangling(left.header[at], right.header[other])
    ]


def _link(left: Table, right: Table) -> _Link | None:
    """Return the best way to join two tables, or None if there is none.

    The key is one column that both tables have, if that is enough, and otherwise all such columns together. The last
    resort is two columns of words that have different titles but mostly the same identifiers.
    """
    same = _same_titles(left, right)
    shared = [(a, b) for a, b in same if _could_be_key(left, a) or _could_be_key(right, b)]
    # Tables with the same columns may list different samples.
    stacked = len(same) == min(sum(not is_nameless(title) for title in t.header) for t in (left, right)) > 1
    links = [link for pair in shared if (link := _through(left, right, [pair])) and (link.overlap or stacked)]
    best = max(links, key=lambda link: link.strength, default=None)
    whole = _through(left, right, shared) if len(shared) > 1 else None
    if whole and whole.overlap:
        one_is_enough = best is not None and (best.overlap > whole.overlap or _are_distinct(best.many_keys))
        if not one_is_enough:
            return whole
    if best is not None:
        if is_number(max(best.many_keys)):
            _refuse_rivals(best)
        return best
    words = _word_columns(left), _word_columns(right)
    untitled = [(a, b) for a in words[0] for b in words[1] if a == words[0][0] or b == words[1][0] or (a, b) in same]
    for attempt in (_through, _through_parts):
        links = [link for pair in untitled if (link := attempt(left, right, [pair])) and link.covers_half]
        if links:
            return max(links, key=lambda link: link.strength)
    return None


def _through(left: Table, right: Table, columns: list[tuple[int, int]]) -> _Link | None:
    """Return the link through these pairs of columns, or None if keys repeat in both tables."""
    left_keys, right_keys = _row_keys(left, [a for a, _ in columns]), _row_keys(right, [b for _, b in columns])
    if _are_distinct(right_keys):
        return _Link(left, right, columns, left_keys, right_keys)
    if _are_distinct(left_keys):
        return _Link(right, left, [(b, a) for a, b in columns], right_keys, left_keys)
    return None


def _through_parts(left: Table, right: Table, columns: list[tuple[int, int]]) -> _Link | None:
    """Return a link in which one table's identifiers lie inside the other's, as patients' do in TCGA barcodes."""
    ((a, b),) = columns
    for many, one, pair in ((left, right, (a, b)), (right, left, (b, a))):
        one_keys = _row_keys(one, [pair[1]])
        reading = find_inside(many.cells(pair[0]), one_keys) if _are_distinct(one_keys) else None
        if reading and not reading.has_several_per_name:
            return _Link(many, one, [pair], reading.identifiers, one_keys)
    return None


def _are_distinct(names: list[str]) -> bool:
    """Return whether there are names other than "", and none of them repeats."""
    filled = list(filter(None, names))
    return bool(filled) and len(set(filled)) == len(filled)


def _refuse_rivals(link: _Link) -> None:
    """Refuse a join through columns called "id" if a column such as "patient_id" would pair the rows differently.

    In a database each table has an "id" of its own, and refers to another table's by a longer title.
    """
    ((in_many, in_one),) = link.columns
    if loose(link.one.header[in_one]) != "id":
        return
    forwards = link.pairing
    backwards = {(second, first) for first, second in forwards}
    sides = (link.many, link.one, in_one, forwards), (link.one, link.many, in_many, backwards)
    for table, other, key, pairing in sides:
        for at, title in enumerate(table.header):
            if not re.search(r"._?id$", title, re.IGNORECASE) or title in other.header:
                continue
            rival = _Link(table, other, [(at, key)], table.cells(at), other.cells(key))
            if rival.overlap == len(keys(rival.many_keys)) > 2 and rival.pairing != pairing:
                raise InputError(
                    f"{table.name} and {other.name} can be joined in two ways: through {link.titles}, or through "
                    f"{rival.titles}. Give the two columns that are meant one name, which no others have."
                )


def _could_be_key(table: Table, column: int) -> bool:
    """Return whether a column holds words, stands first, or has a title that suggests identifiers.

    Other columns of numbers are no keys, because values such as ages may be distinct by chance.
    """
    first = next((at for at in range(len(table.header)) if not is_untitled_counter(table, at)), 0)
    return column == first or bool(_IDENTIFYING.search(table.header[column])) or column in _word_columns(table)


def _word_columns(table: Table) -> list[int]:
    """Return the first columns, up to 20, that start with words and no numbers."""
    return [at for at in range(len(table.header)) if not any(map(is_number, table.cells(at)[:20]))][:20]


def _row_keys(table: Table, columns: list[int]) -> list[str]:
    """Return each row's key, made of its cells in these columns, or "" if any of the cells is missing."""
    rows = zip(*map(table.cells, columns), strict=True)
    return ["" if any(cell.casefold() in MISSING for cell in row) else " ".join(row) for row in rows]


def _merge(link: _Link, context: Context) -> Table:
    """Return the outer join of the link's tables. Two columns of one title become one, unless their values disagree."""
    many, one, columns, many_keys, one_keys = link
    distinct = list(dict.fromkeys(many_keys))
    found = {distinct[at]: row for at, row in join(distinct, one_keys, (many.name, one.name), context).items()}
    rows: list[tuple[int | None, int | None]] = [(row, found.get(key)) for row, key in enumerate(many_keys)]
    rows += [(None, row) for row in sorted(set(range(len(one_keys))) - set(found.values()))]
    whole = _row_keys(many, [a for a, _ in columns])
    inside, example = whole != many_keys, max(zip(many_keys, whole, strict=True))
    lacking = sum(key not in found for key in many_keys)
    context.notify(
        f"{many.name} and {one.name} were joined through {link.titles}."
        + (f' "{example[0]}" was found in "{example[1]}".' if inside else "")
        + (f" The second has nothing for {counted(lacking, 'row')} of the first." if lacking else "")
    )

    def cells(side: int, column: int) -> list[str]:
        """Return a column of `many` (side 0) or of `one` (side 1), with a cell for each joined row."""
        own = (many, one)[side].cells(column)
        return ["" if (row := pair[side]) is None else own[row] for pair in rows]

    # `twins` maps a column of `many` to the column of `one` that holds the same variable.
    twins = dict(_same_titles(many, one)) | dict(columns)
    merged = []
    if inside and not is_mangling(many.header[columns[0][0]], one.header[columns[0][1]]):
        del twins[columns[0][0]]
    for at, title in enumerate(many.header):
        own, twin, stored = cells(0, at), twins.get(at), many.stored.get(at, Stored())
        other, second = (own, stored) if twin is None else (cells(1, twin), one.stored.get(twin, Stored()))
        if twin is None or (at, twin) in columns or all(map(_agree, own, other)):
            filled = [b if a.casefold() in MISSING else a for a, b in zip(own, other, strict=True)]
            fuller = max(stored, second, key=lambda each: (each.is_ordered, len(each.levels)))
            if not is_untitled_counter(many, at):
                merged.append((title, filled, fuller._replace(is_number=stored.is_number and second.is_number)))
            continue
        titles = [
            f"{title} ({table.name if many.name != one.name else number})" for number, table in enumerate(link[:2], 1)
        ]
        merged += [(titles[0], own, stored), (titles[1], other, second)]
        context.warn(f'{many.name} and {one.name} disagree on "{title}", so it is kept twice: {some(titles)}.')
    for at, title in enumerate(one.header):
        if at not in twins.values() and not is_untitled_counter(one, at):
            merged.append((title, cells(1, at), one.stored.get(at, Stored())))
    header, columns_of_cells, records = map(list, zip(*merged, strict=True))
    mark = many.usual_mark if many.usual_mark == one.usual_mark else None
    return Table(f"{many.name} with {one.name}", header, columns_of_cells.__getitem__, mark, dict(enumerate(records)))


def _agree(one: str, other: str) -> bool:
    """Return whether two cells are the same text or the same number, or one of them is missing."""
    if one == other or one.casefold() in MISSING or other.casefold() in MISSING:
        return True
    return (number := NumberStyle().parse(one)) is not None and number == NumberStyle().parse(other)
