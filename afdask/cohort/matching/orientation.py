"""Which way the samples run, and which column of the sample table names them: wherever identifiers match."""

import re
from dataclasses import dataclass

from afdask.cohort.context import CohortContext
from afdask.cohort.matching.decorations import Reading, file_stems, find_inside, leftover_pairs
from afdask.cohort.matching.identifiers import are_row_numbers, find_column, is_counter, join, keys, loose
from afdask.cohort.matching.sample_tables import without_further_rows
from afdask.errors import InputError, counted, option, some
from afdask.formats.cells.numbers import is_number
from afdask.formats.grid import Grid, Table, column_title

# What R, pandas and spreadsheets put before the number of a column that has no name.
_DEFAULT_NAME = re.compile(r"v|\.\.\.|unnamed: |col(?:umn)?[ _]?|var|row[ _]?|gene[ _]?", re.IGNORECASE)
_IDENTIFIER_TITLE = re.compile(r"id$|sample|subject|patient|number|name", re.IGNORECASE)


@dataclass(frozen=True)
class Match:
    """`names` run along the grid: down its column `along`, or across its header if that is None.

    They and `listed`, the table's column, are the identifiers themselves, also where the inputs have more around them.
    """

    along: int | None
    names: list[str]
    table_column: int
    listed: list[str]
    shared: int
    # Numbers match by chance, and so do levels such as the names of mutated genes. Distinct words do not.
    by_words: bool
    # How identifiers were found inside longer names, and whether those are the table's.
    reading: Reading | None = None
    inside_listed: bool = False

    @property
    def strength(self) -> tuple[bool, int, bool]:
        return self.by_words, self.shared, not (self.reading and self.reading.conflict)

    @property
    def covers_half(self) -> bool:
        return 2 * self.shared >= min(len(self.names), len(keys(self.listed)))


class Matcher:
    """Compares runs of names with the columns of the sample table that could identify samples."""

    def __init__(self, table: Table, carried: bool, used: set[int], context: CohortContext) -> None:
        """A table that the matrix `carried` has the matrix's own identifiers in its first column.

        `used` are the columns to be analysed.
        """
        self.table, self._used, self._context = table, used, context
        if context.sample_column is not None:
            columns = [find_column(context.sample_column, table.header, table.name, context)]
        elif carried:
            columns = [0]
        else:
            columns = [at for at in range(len(table.header)) if _could_identify(table, at)]
        self._listed = {at: self.patterned(table.cells(at)) if carried else table.cells(at) for at in columns}
        self._keys = {at: keys(cells) for at, cells in self._listed.items()}

    def identifying(self, names: list[str]) -> list[Match]:
        """Return the matches in which these names, mostly distinct, are most of the samples."""
        found = self.matches(None, names) or self.inner_matches(None, names)
        return [match for match in found if match.covers_half and 2 * len(set(names)) > len(names)]

    def patterned(self, names: list[str]) -> list[str]:
        """The identifiers that `sample_pattern` finds in the names, and "" where it does not fit."""
        if self._context.sample_pattern is None:
            return names
        fits = map(re.compile(self._context.sample_pattern).fullmatch, names)
        return [(fit[min(1, fit.re.groups)] or "").strip() if fit else "" for fit in fits]

    def matches(self, along: int | None, names: list[str]) -> list[Match]:
        """One for each column that shares enough with `names` to be no accident."""
        taken = self.patterned(names)
        found = self._matches(along, taken, self._listed)
        if self._context.sample_pattern is None or found:
            return found
        # The longer names may be the table's.
        listed = {at: self.patterned(cells) for at, cells in self._listed.items()}
        return self._matches(along, taken, listed) or self._matches(along, names, listed)

    def _matches(self, along: int | None, names: list[str], columns: dict[int, list[str]]) -> list[Match]:
        own = keys(names)
        told = self._context.sample_column is not None
        # Names that count from 0 are what pandas gives where there are none. They would match 1, 2, 3... askew.
        positions = "0" in own and is_counter([name for name in names if name])
        found = []
        for column, cells in columns.items():
            listed = self._keys[column] if columns is self._listed else keys(cells)
            shared = own & listed
            words = sum(not is_number(key) for key in shared)
            enough = len(shared) == len(own) if positions else 2 * len(shared) >= len(own)
            if shared and (words or enough or told):
                distinct = 2 * len(listed) >= sum(map(bool, cells))
                found.append(Match(along, names, column, cells, len(shared), distinct and 2 * words > len(shared)))
        return found

    def inner_matches(self, along: int | None, names: list[str]) -> list[Match]:
        """Those in which one side has the other's identifiers inside longer names."""
        names, found = self.patterned(names), []
        filled = [name for name in names if name]
        numbers = all(map(is_number, filled[:50]))
        if numbers and (is_counter(filled) or not all(len(name) > 2 and name.isdigit() for name in filled[:50])):
            return []
        for column, listed in self._listed.items():
            if 2 * len(self._keys[column]) < sum(map(bool, listed)):
                continue
            numbered = all(map(is_number, listed[:50]))
            if numbered and (numbers or not self._is_the_only_name(column)):
                continue
            stems = file_stems(listed)
            # Names that outnumber the table's rows so far are genes, and are not looked for inside those rows.
            searchable = not numbered and len(filled) <= 1000 + 20 * len(listed)
            if not numbers and (reading := find_inside(names, listed)):
                sides, inside_listed = (reading.identifiers, listed), False
            elif searchable and (reading := find_inside(listed, filled)):
                sides, inside_listed = (names, reading.identifiers), True
            elif not numbers and stems != listed and (reading := find_inside(names, stems)):
                sides, inside_listed = (reading.identifiers, stems), False
            elif searchable and (own := file_stems(names)) != names and (reading := find_inside(listed, own)):
                sides, inside_listed = (own, reading.identifiers), True
            else:
                continue
            shared = keys(sides[0]) & keys(sides[1])
            words = 2 * sum(not is_number(key) for key in shared) > len(shared)
            if words or inside_listed or _is_no_coincidence(reading, names, listed):
                found.append(Match(along, sides[0], column, sides[1], len(shared), words, reading, inside_listed))
        return found

    def determines_the_rest(self, match: Match) -> bool:
        """Whether rows of one identifier agree in the columns to be analysed."""
        rows = zip(match.listed, *map(self.table.cells, self._used), strict=True)
        return len({row for row in rows if row[0]}) == len(set(match.listed) - {""})

    def _is_the_only_name(self, column: int) -> bool:
        """Numbers are looked for inside names only if the table has nothing better to name its samples by."""
        if len(self._listed) == 1:
            return True
        rows = len(self._listed[column])
        named = (at for at, cells in self._listed.items() if len(self._keys[at]) == rows and not is_number(cells[0]))
        return column == min(self._listed) and next(named, None) is None

    def choose(self, matches: list[Match], grid: Grid, labels: dict[int, list[str]]) -> Match:
        """The strongest match, unless another as strong would pair the samples differently."""
        if not matches:
            raise self.nothing_shared(grid, labels)
        best = max(matches, key=lambda match: match.strength)
        table = self.table
        if best.reading and best.reading.conflict:
            raise _conflict(best.reading, table.name if best.inside_listed else grid.name)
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
        """The row of the table for each of the match's names that has one."""
        listed = without_further_rows(self.table, match.listed, self._used, self._context)
        pairs = join(match.names, listed, (source, self.table.name), self._context)
        if match.reading and pairs:
            outer, inner = (source, self.table.name)[:: -1 if match.inside_listed else 1]
            hit = match.reading.example
            (self._context.notify if match.by_words else self._context.warn)(
                f"{counted(len(pairs), 'sample identifier')} of {inner} matched inside longer names of {outer}, such "
                f'as "{hit.inner}" in "{hit.name}". The sample table\'s spelling is used.'
            )
        if pairs and match.by_words and self._context.sample_pattern is None:
            pairs |= self._leftovers(match, listed, pairs, source)
        return dict(sorted(pairs.items()))

    def _leftovers(self, match: Match, listed: list[str], pairs: dict[int, int], source: str) -> dict[int, int]:
        """Further pairs among names of another form than most, as reruns have."""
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
            taken = [name for name in self.patterned([*columns, *(rows or [])]) if name]
            advice = f"The pattern {pattern}, which must match a whole name, gives {some(taken)}."
        return InputError(
            f"{grid.name} and {table.name} share no sample identifiers. The first has the columns "
            f"{some(columns)} and the rows {some(rows or [])}. In the second, "
            f'"{column_title(table.header, likeliest)}" holds {some(table.cells(likeliest))}. Samples are '
            "joined by identifier, never by position: use the same ones in both. If they are numbers and "
            f"only some are shared, name their column with {option('sample_column')}. {advice}"
        )


def _pairing(match: Match) -> list[int | None]:
    rows = {loose(cell): row for row, cell in enumerate(match.listed) if cell}
    return [rows.get(loose(name)) for name in match.names]


def _is_no_coincidence(reading: Reading, names: list[str], listed: list[str]) -> bool:
    """Small numbers are in many names, so they count only if all names of that form and all numbers pair up."""
    hit = reading.example
    if _DEFAULT_NAME.fullmatch(hit.before):
        return False
    if all(len(loose(cell)) > 2 for cell in listed if cell):
        return True
    alike = sum(bool(re.fullmatch(hit.form(), name)) for name in names)
    return len(keys(reading.identifiers)) == len(keys(listed)) >= alike


def _conflict(reading: Reading, source: str) -> InputError:
    choices = "".join(
        f"\n  '{pattern}' takes {counted(count, 'sample')}, such as \"{name}\""
        for name, pattern, count in reading.choices
    )
    return InputError(
        f"{source}: {reading.conflict}. Say which names are the samples with {option('sample_pattern')}:{choices}"
    )


def _is_named_so(table: Table, column: int) -> bool:
    """Whether the column holds words, or is titled like one of identifiers."""
    return not is_number(table.cells(column)[0]) or bool(_IDENTIFIER_TITLE.search(table.header[column]))


def _could_identify(table: Table, column: int) -> bool:
    """Neither nameless row numbers, nor fractions, nor a few levels that repeat."""
    cells = table.cells(column)
    distinct = set(cells)
    names = (table.cells(at) for at in range(column + 1, len(table.header)) if _is_named_so(table, at))
    if not cells or are_row_numbers(table.header[column], cells, names):
        return False
    if all(map(is_number, cells[:50])):
        return 2 * len(distinct) >= len(cells) and (column < 2 or all(loose(cell).isdigit() for cell in cells[:50]))
    return True
