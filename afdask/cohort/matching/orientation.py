"""Find which way the samples run, and which column of the sample table names them, by where identifiers match."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from afdask.cohort.context import CohortContext
from afdask.cohort.matching.decorations import InnerIdentifiers, file_stems, find_inside, leftover_pairs
from afdask.cohort.matching.identifiers import (
    are_mostly_distinct,
    are_row_numbers,
    count_shared,
    find_column,
    is_counter,
    join,
    keys,
    loose,
)
from afdask.cohort.matching.sample_tables import without_further_rows
from afdask.errors import InputError, counted, option, some
from afdask.formats.cells.numbers import is_number
from afdask.formats.grid import Grid, Table, column_title

# What R, pandas and spreadsheets put before the number of a column that has no name.
_DEFAULT_NAME = re.compile(r"v|\.\.\.|unnamed: |col(?:umn)?[ _]?|var|row[ _]?|gene[ _]?", re.IGNORECASE)
_IDENTIFIER_TITLE = re.compile(r"id$|sample|subject|patient|number|name", re.IGNORECASE)


@dataclass(frozen=True)
class Match:
    """One way to pair the matrix with the sample table, in which the two have `shared` identifiers in common.

    `names` run down the grid's column `along`, or across its header if `along` is None. `listed` comes from the sample
    table's column `table_column`. Both hold bare identifiers, even where the inputs have longer names.
    """

    along: int | None
    names: list[str]
    table_column: int
    listed: list[str]
    shared: int
    # Whether the shared identifiers are distinct words. Numbers can match by chance, and so can the levels of a
    # category, such as the names of mutated genes.
    by_words: bool
    # How identifiers were found inside longer names, and whether the longer names are the sample table's.
    reading: InnerIdentifiers | None = None
    inside_listed: bool = False

    @property
    def strength(self) -> tuple[bool, int, bool]:
        """The key by which matches are ranked: words first, then more shared identifiers, then no conflict."""
        return self.by_words, self.shared, not (self.reading and self.reading.conflict)

    @property
    def covers_half(self) -> bool:
        """Whether the shared identifiers are at least half of the shorter side."""
        return 2 * self.shared >= min(len(self.names), len(keys(self.listed)))


class Matcher:
    """Compares the names along a matrix with each column of the sample table that could identify samples."""

    def __init__(self, table: Table, carried: bool, used: set[int], context: CohortContext) -> None:
        """Choose the columns of the table that could identify samples.

        `carried` says that the table came from the matrix's own file, and so has the matrix's identifiers in its first
        column. `used` are the columns to be analysed.
        """
        self.table, self.is_carried, self._used, self._context = table, carried, used, context
        if context.sample_column is not None:
            columns = [find_column(context.sample_column, table.header, table.name, context)]
        elif carried:
            columns = [0]
        else:
            columns = [at for at in range(len(table.header)) if _could_identify(table, at)]
        self._listed = {at: self.apply_pattern(table.cells(at)) if carried else table.cells(at) for at in columns}
        self._keys = {at: keys(cells) for at, cells in self._listed.items()}

    def search(self, candidates: Mapping[Any, list[str]], known: Iterable[Match] = ()) -> list[Match]:
        """Return the `known` matches, and those of the `candidates`: columns by number, or None for the header.

        Identifiers are looked for inside longer names only where fewer than half match as they are.
        """
        found = [*known, *(match for along, names in candidates.items() for match in self.matches(along, names))]
        if any(match.covers_half and not match.reading for match in found):
            return [match for match in found if match.by_words or not match.reading]
        return found + [match for along, names in candidates.items() for match in self._inner_matches(along, names)]

    def identifying(self, names: list[str]) -> list[Match]:
        """Return the matches that cover half of the samples, provided that the names are mostly distinct."""
        return [match for match in self.search({None: names}) if match.covers_half and are_mostly_distinct(names)]

    def apply_pattern(self, names: list[str]) -> list[str]:
        """Return the identifier that `sample_pattern` finds in each name, or "" where the pattern does not fit."""
        if self._context.sample_pattern is None:
            return names
        fits = map(re.compile(self._context.sample_pattern).fullmatch, names)
        return [(fit[min(1, fit.re.groups)] or "").strip() if fit else "" for fit in fits]

    def matches(self, along: int | None, names: list[str]) -> list[Match]:
        """Return a match for each column of the table that shares more identifiers with `names` than chance would."""
        taken = self.apply_pattern(names)
        found = self._matches(along, taken, self._listed)
        if self._context.sample_pattern is None or found:
            return found
        # The pattern may be meant for the sample table's names, with or without the matrix's.
        listed = {at: self.apply_pattern(cells) for at, cells in self._listed.items()}
        return self._matches(along, taken, listed) or self._matches(along, names, listed)

    def _matches(self, along: int | None, names: list[str], columns: dict[int, list[str]]) -> list[Match]:
        """Compare the names with each column. One shared word makes a match, but numbers must be half of the names."""
        own = keys(names)
        is_column_given = self._context.sample_column is not None
        # pandas numbers unnamed samples from 0. Identifiers 1, 2, 3... would match most of them, each off by one.
        may_be_positions = "0" in own and is_counter([loose(name) for name in names if name])
        found = []
        for column, cells in columns.items():
            listed = self._keys[column] if columns is self._listed else keys(cells)
            shared, words = count_shared(own, listed)
            enough = shared == len(own) if may_be_positions else 2 * shared >= len(own)
            if shared and (words or enough or is_column_given):
                distinct = 2 * len(listed) >= sum(map(bool, cells))
                found.append(Match(along, names, column, cells, shared, distinct and 2 * words > shared))
        return found

    def _inner_matches(self, along: int | None, names: list[str]) -> list[Match]:
        """Return the matches in which one side has the other side's identifiers inside longer names."""
        names, found = self.apply_pattern(names), []
        filled = [name for name in names if name]
        names_are_numbers = all(map(is_number, filled[:50]))
        are_long_integers = all(len(name) > 2 and name.isdigit() for name in filled[:50])
        if names_are_numbers and (is_counter(filled) or not are_long_integers):
            return []
        for column, listed in self._listed.items():
            if 2 * len(self._keys[column]) < sum(map(bool, listed)):
                continue
            listed_are_numbers = all(map(is_number, listed[:50]))
            if listed_are_numbers and (names_are_numbers or not self._is_the_only_name(column)):
                continue
            # Names that far outnumber the table's rows are genes, and are not looked for inside those rows.
            search_listed = not listed_are_numbers and len(filled) <= 1000 + 20 * len(listed)
            match = _inner_match(along, names, column, listed, not names_are_numbers, search_listed)
            if match is not None:
                found.append(match)
        return found

    def determines_the_rest(self, match: Match) -> bool:
        """Return whether the table's rows of one identifier agree in all the columns to be analysed."""
        rows = zip(match.listed, *map(self.table.cells, self._used), strict=True)
        return len({row for row in rows if row[0]}) == len(set(match.listed) - {""})

    def _is_the_only_name(self, column: int) -> bool:
        """Return whether the table has nothing better than this column of numbers to name its samples by."""
        if len(self._listed) == 1:
            return True
        rows = len(self._listed[column])
        named = (at for at, cells in self._listed.items() if len(self._keys[at]) == rows and not is_number(cells[0]))
        return column == min(self._listed) and next(named, None) is None

    def choose(self, matches: list[Match], grid: Grid, labels: dict[int, list[str]]) -> Match:
        """Return the strongest match. Refuse the input if a rival match would pair the samples differently."""
        if not matches:
            raise self.nothing_shared(grid, labels)
        best = max(matches, key=lambda match: match.strength)
        table = self.table
        if best.reading and best.reading.conflict:
            raise InputError(f"{table.name if best.inside_listed else grid.name}: {best.reading.conflict}")
        for rival in matches:
            if rival.by_words != best.by_words or rival is best:
                continue
            if (rival.along is None) != (best.along is None) and 2 * rival.shared > best.shared:
                raise InputError(
                    f"{grid.name}: both the row names and the column names match identifiers in "
                    f"{table.name}. Say where the genes are, with {option('genes_in', 'rows')} or "
                    f"{option('genes_in', 'columns')}."
                )
            if rival.strength == best.strength and _pairing(rival) != _pairing(best):
                titles = dict.fromkeys(column_title(table.header, m.table_column) for m in (best, rival))
                raise InputError(
                    f"{table.name}: the samples of {grid.name} match equally well in two ways, through "
                    f"{some(titles)}. Name the column of identifiers with {option('sample_column')}."
                )
        return best

    def pairs(self, match: Match, source: str) -> dict[int, int]:
        """Return the sample table's row for each of the match's names that has one, by the name's position."""
        listed = without_further_rows(self.table, match.listed, self._used, self._context)
        pairs = join(match.names, listed, (source, self.table.name), self._context)
        if match.reading and pairs:
            outer, inner = (self.table.name, source) if match.inside_listed else (source, self.table.name)
            hit = match.reading.example
            tell = self._context.notify if match.by_words else self._context.warn
            tell(
                f"{counted(len(pairs), 'sample identifier')} of {inner} matched inside longer names of {outer}, such "
                f'as "{hit.inner}" in "{hit.name}". The sample table\'s spelling is used.'
            )
        if pairs and match.by_words and self._context.sample_pattern is None:
            pairs |= self._leftovers(match, listed, pairs, source)
        return dict(sorted(pairs.items()))

    def _leftovers(self, match: Match, listed: list[str], pairs: dict[int, int], source: str) -> dict[int, int]:
        """Return further pairs among names of an unusual form, such as reruns have. Warn of them, sure or not."""
        names, reading = match.names, match.reading
        if reading and match.inside_listed:
            listed = [own or whole for own, whole in zip(listed, reading.names, strict=True)]
        elif reading:
            names = [own or whole for own, whole in zip(names, reading.names, strict=True)]
        found, sure = leftover_pairs(names, listed, pairs)
        shown = ", ".join(f'"{names[at]}" and "{listed[found[at]]}"' for at in list(found)[:3])
        if found:
            self._context.warn(
                f"{source} and {self.table.name} have {counted(len(found), 'pair')} of names that are alike, but "
                f"in another way than the rest: {shown}. "
                + (
                    "They were paired. If they are different samples, remove them from the sample table."
                    if sure
                    else "They were not paired. If they are the same samples, spell them alike, or give "
                    f"{option('sample_pattern')}."
                )
            )
        return found if sure else {}

    def nothing_shared(self, grid: Grid, labels: dict[int, list[str]]) -> InputError:
        """Return the error for inputs that share no identifiers, with examples of the names in each."""
        table, pattern = self.table, self._context.sample_pattern
        likeliest = max(
            self._keys,
            key=lambda at: (len(self._keys[at]) * (1 if is_number(table.cells(at)[0]) else 2), -at),
            default=0,
        )
        rows = labels.get(grid.text_columns[0]) if grid.text_columns else next(iter(labels.values()), None)
        columns = [name for name in grid.header if name]
        advice = f"If they are part of longer names, say which part with {option('sample_pattern')}."
        if pattern is not None:
            taken = [name for name in self.apply_pattern([*columns, *(rows or [])]) if name]
            advice = f"The pattern {pattern}, which must match a whole name, gives {some(taken)}."
        return InputError(
            f"{grid.name} and {table.name} share no sample identifiers. The first has the columns "
            f"{some(columns)} and the rows {some(rows or [])}. In the second, "
            f'"{column_title(table.header, likeliest)}" holds {some(table.cells(likeliest))}. Samples are '
            "joined by identifier, never by position: use the same ones in both. If they are numbers and "
            f"only some are shared, name their column with {option('sample_column')}. {advice}"
        )


def _inner_match(
    along: int | None, names: list[str], column: int, listed: list[str], search_names: bool, search_listed: bool
) -> Match | None:
    """Return the match that comes of finding one side's identifiers inside the other side's names, if there is one.

    The two flags say which sides may hold the longer names. Identifiers are tried whole, and then as file stems.
    """
    for as_stems, inside_listed in ((False, False), (False, True), (True, False), (True, True)):
        if not (search_listed if inside_listed else search_names):
            continue
        outer, whole = (listed, names) if inside_listed else (names, listed)
        inner = file_stems(whole) if as_stems else whole
        if as_stems and inner == whole:
            continue
        reading = find_inside(outer, inner)
        if reading is None:
            continue
        ours, theirs = (inner, reading.identifiers) if inside_listed else (reading.identifiers, inner)
        shared, words = count_shared(keys(ours), keys(theirs))
        by_words = 2 * words > shared
        if by_words or inside_listed or _is_no_coincidence(reading, names, listed):
            return Match(along, ours, column, theirs, shared, by_words, reading, inside_listed)
        return None
    return None


def _pairing(match: Match) -> list[int | None]:
    """Return the sample table's row for each of the match's names, or None where it has no row."""
    rows = {loose(cell): row for row, cell in enumerate(match.listed) if cell}
    return [rows.get(loose(name)) for name in match.names]


def _is_no_coincidence(reading: InnerIdentifiers, names: list[str], listed: list[str]) -> bool:
    """Return whether numbers that were found inside the names can be trusted as identifiers.

    Many names hold a small number by chance. So numbers under three digits count only if all of them are found, and no
    name of that form is left over.
    """
    hit = reading.example
    if _DEFAULT_NAME.fullmatch(hit.before):
        return False
    if all(len(loose(cell)) > 2 for cell in listed if cell):
        return True
    alike = sum(bool(re.fullmatch(hit.form(), name)) for name in names)
    return len(keys(reading.identifiers)) == len(keys(listed)) >= alike


def _looks_like_names(table: Table, column: int) -> bool:
    """Return whether a column holds words, or has a title that suggests identifiers."""
    return not is_number(table.cells(column)[0]) or bool(_IDENTIFIER_TITLE.search(table.header[column]))


def _could_identify(table: Table, column: int) -> bool:
    """Return whether a column could identify samples. Row numbers cannot, nor can numbers that mostly repeat.

    Fractions can do so only in the first two columns.
    """
    cells = table.cells(column)
    names = (table.cells(at) for at in range(column + 1, len(table.header)) if _looks_like_names(table, at))
    if not cells or are_row_numbers(table.header[column], cells, names):
        return False
    if all(map(is_number, cells[:50])):
        return 2 * len(set(cells)) >= len(cells) and (column < 2 or all(loose(cell).isdigit() for cell in cells[:50]))
    return True
