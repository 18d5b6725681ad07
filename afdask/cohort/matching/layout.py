"""Decide what each row and column of the grid is: a gene, a sample, an annotation, or none of these."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from afdask.cohort.context import CohortContext
from afdask.cohort.matching.identifiers import (
    are_mostly_distinct,
    are_row_numbers,
    could_be_names,
    find_column,
    is_counter,
    is_nameless,
    loose,
    shape,
)
from afdask.cohort.matching.orientation import Match, Matcher
from afdask.errors import InputError, counted, option, some
from afdask.formats.cells.numbers import is_number
from afdask.formats.grid import MAX_ROWS, Grid, Table, column_title
from afdask.formats.text.described import is_failure
from afdask.schema import Array

MAX_GENES = MAX_ROWS
MAX_SAMPLES = 2_000_000
# Past this many, columns before the first sample are samples too, whatever their names.
_MOST_ANNOTATIONS = 40


@dataclass(frozen=True)
class Layout:
    """Where the genes and the matched samples are in the grid, and where those samples are in the sample table.

    If `gene_columns` is None, each row of the grid is a gene, and `places` are the samples' columns. Otherwise `places`
    are the samples' rows. `table_rows` are the samples' rows in the sample table, whose column `table_column`
    identifies them. `unlisted` names the measured samples that the sample table lacks.
    """

    genes: list[str]
    annotations: dict[str, list[str]]
    gene_columns: Array | None
    samples: list[str]
    places: Array
    table_rows: Array
    table_column: int
    unlisted: list[str]
    # The samples as the matrix spells them, which may say more than their identifiers.
    measured_as: Sequence[str] = ()

    def in_grid(self, genes: Array, samples: Array) -> tuple[Array, Array, bool]:
        """Return the grid's rows and columns for these genes and samples, and whether its rows are samples."""
        if self.gene_columns is None:
            return genes, self.places[samples], False
        return self.places[samples], self.gene_columns[genes], True


# A function that reads whole columns of the grid as text. If the header names the samples, the function is also given
# their layout, which has no genes yet.
LabelReader = Callable[[list[int], Layout | None], list[list[str]]]


def find_layout(grid: Grid, table: Table, matcher: Matcher, read: LabelReader, context: CohortContext) -> Layout:
    """Match the grid to the sample table, and return the layout. `read` is called once, for all columns of labels."""
    _require_within(len(grid.header) - len(grid.text_columns), MAX_GENES, "columns", grid)
    _choose_header(grid, matcher, context)
    match, pairs, labels = _best_match(grid, table, matcher, read, context)
    if not pairs:
        raise matcher.nothing_shared(grid, labels)
    names = grid.header if match.along is None else labels[match.along]
    fitting = [bool(name) or context.sample_pattern is None for name in match.names]
    if match.along is None:
        genes, annotations, others = _genes_in_rows(grid, labels, pairs, context)
        gene_columns, unlisted = None, [column_title(names, at) for at in others if fitting[at]]
    elif context.gene_column is not None:
        raise InputError(
            f"{grid.name} has its samples in rows, so its header names the genes and {option('gene_column')} cannot "
            "apply. Leave it out."
        )
    else:
        gene_columns = _genes_in_columns(grid, table, match.along, labels, context)
        genes, annotations = [grid.header[at] for at in gene_columns], {}
        others = [at for at in range(len(names)) if at not in pairs]
        unlisted = [names[at] or f"row {at + 1}" for at in others if fitting[at]]
    if unfit := [names[at] for at in others if not fitting[at]]:
        context.notify(f"{grid.name}: not taken for samples, since the pattern does not match: {some(unfit, 3)}.")
    if not genes:
        raise InputError(
            f"{grid.name} holds no genes. Check that it is the right input, and that it is whole. Columns that the "
            "sample table has too are not genes, so one file cannot serve as both."
        )
    _require_within(len(genes), MAX_GENES, "genes", grid)
    _require_within(len(pairs), MAX_SAMPLES, "samples", grid)
    paired = replace(_paired(table, match, pairs), measured_as=[names[at] for at in pairs])
    return replace(paired, genes=genes, annotations=annotations, gene_columns=gene_columns, unlisted=unlisted)


def _paired(table: Table, match: Match, pairs: dict[int, int]) -> Layout:
    """Return the layout of the paired samples, without any genes yet."""
    rows, listed = list(pairs.values()), table.cells(match.table_column)
    return Layout(
        genes=[],
        annotations={},
        gene_columns=None,
        samples=[listed[row] for row in rows],
        places=np.array(list(pairs)),
        table_rows=np.array(rows),
        table_column=match.table_column,
        unlisted=[],
    )


def _choose_header(grid: Grid, matcher: Matcher, context: CohortContext) -> None:
    """If the grid has several rows of names, make its header the first row that identifies the samples."""

    def identifies(names: list[str]) -> bool:
        return any(match.by_words for match in matcher.identifying(names))

    if not grid.other_headers or context.samples_in == "rows" or identifies(grid.header):
        return
    if other := next(filter(identifies, grid.other_headers), None):
        grid.header = other
        context.notify(f"{grid.name}: samples are named by a further row of its header: {some(filter(None, other))}.")


def _best_match(
    grid: Grid, table: Table, matcher: Matcher, read: LabelReader, context: CohortContext
) -> tuple[Match, dict[int, int], dict[int, list[str]]]:
    """Return the best match, the sample table's row for each matched position, and the columns of labels.

    The header is tried first, since that needs no reading of the rows. Identifiers are looked for inside longer names
    only where fewer than half match as they are.
    """
    samples_in = "columns" if table is grid.table else grid.samples_in or context.samples_in
    # The title of a column of labels is no sample. Any other column of text may be a sample whose values all failed.
    labelling = {*range(grid.label_columns), *grid.key_columns, grid.index_column, *({0} & {*grid.text_columns})}
    header = ["" if at in labelling else name for at, name in enumerate(grid.header)]
    matches = [] if samples_in == "rows" else matcher.matches(None, header)
    inner = [] if samples_in == "rows" or any(m.covers_half for m in matches) else matcher.inner_matches(None, header)
    across = max(matches + inner, key=lambda match: match.strength, default=None)
    wanted = _label_columns(grid, across, context)

    def read_labels(paired: Layout | None) -> dict[int, list[str]]:
        return {at: cells for at, cells in zip(wanted, read(wanted, paired), strict=True) if cells}

    if across and (samples_in == "columns" or (across.by_words and across.covers_half)):
        match = matcher.choose(matches + inner, grid, {})
        pairs = matcher.pairs(match, grid.name)
        return match, pairs, read_labels(_paired(table, match, pairs) if pairs else None)
    labels = read_labels(None)
    if samples_in != "columns":
        titled = [other for other in grid.text_columns if grid.header[other]]
        candidates = {
            at: cells
            for at, cells in labels.items()
            if context.sample_column
            or not are_row_numbers(grid.header[at], cells, (labels[other] for other in titled if other != at))
        }
        matches += [match for at, cells in candidates.items() for match in matcher.matches(at, cells)]
        if any(match.covers_half for match in matches):
            inner = [match for match in inner if match.by_words]
        else:
            inner += [match for at, cells in candidates.items() for match in matcher.inner_matches(at, cells)]
    match = matcher.choose(matches + inner, grid, labels)
    return match, matcher.pairs(match, grid.name), labels


def _require_within(count: int, limit: int, what: str, grid: Grid) -> None:
    if count > limit:
        raise InputError(f"{grid.name} has {count:,} {what}, but the limit is {limit:,}. Analyse a part of it.")


def _label_columns(grid: Grid, across: Match | None, context: CohortContext) -> list[int]:
    """Return every column that may turn out to hold identifiers or annotations."""
    wanted = {*grid.text_columns}
    if context.gene_column is not None:
        wanted.add(find_column(context.gene_column, grid.header, grid.name, context))
    if across is None or not across.by_words:
        wanted |= {0, min(1, len(grid.header) - 1), len(grid.header) - 1}
    if across is not None:
        listed = {loose(cell) for cell in across.listed}
        matched = [at for at, name in enumerate(across.names) if name and loose(name) in listed]
        shapes = {shape(grid.header[at]) for at in matched}
        for outside in (range(matched[0]), range(matched[-1] + 1, len(grid.header))):
            unlike = [at for at in outside if shape(grid.header[at]) not in shapes]
            if across.reading and not across.inside_listed:
                unlike = [at for at in unlike if not re.fullmatch(across.reading.example.form(), grid.header[at])]
            # Beside the names that a pattern chose may stand other blocks of the same samples.
            other_blocks = context.sample_pattern is not None and len(unlike) >= len(matched)
            wanted.update(() if other_blocks or len(unlike) > _MOST_ANNOTATIONS else unlike)
        if matched[0] > 0 or not wanted:
            wanted.add(0)
    return sorted(wanted)


def _holds_row_numbers(grid: Grid, column: int, labels: dict[int, list[str]]) -> bool:
    """Return whether a column holds row numbers, and so does not name the genes.

    Sorting and filtering leave row numbers out of order. Such numbers count only if a column of text names the rows.
    The limits are wider than those of `are_row_numbers`, because a filter may keep few of many genes.
    """
    cells = labels.get(column, [])
    if not is_nameless(grid.header[column]) or not all(cell.isdecimal() and len(cell) < 12 for cell in cells):
        return False
    named = any(2 * len(set(labels[at])) > len(cells) for at in grid.text_columns if at != column and grid.header[at])
    small = max(map(int, cells), default=0) < max(100_000, 10 * len(cells))
    return is_counter(cells) or (named and small and len(set(cells)) == len(cells))


def _genes_in_rows(
    grid: Grid, labels: dict[int, list[str]], pairs: dict[int, int], context: CohortContext
) -> tuple[list[str], dict[str, list[str]], list[int]]:
    """Return the gene names, the annotations, and the columns of numbers that the sample table lacks."""
    if not labels:
        return [], {}, []
    text, first = set(grid.text_columns), min(pairs)
    shapes = {shape(grid.header[at]) for at in pairs}
    numbered = [at for at in labels if _holds_row_numbers(grid, at, labels)]
    spare = [at for at in labels if at not in pairs and any(labels[at]) and at not in numbered]
    if old := [labels[at] for at in numbered if not is_counter(labels[at])]:
        context.notify(f"{grid.name}: {some(old[0], 3)} were taken for old row numbers, and not for names.")
    named = _gene_column(grid, {at: labels[at] for at in spare}, shapes, context)
    noted = [
        at for at in spare if at != named and (at in text or (at < first and shape(grid.header[at]) not in shapes))
    ]
    annotations: dict[str, list[str]] = {}
    for at in noted:
        title = column_title(grid.header, at)
        annotations[f"{title} (column {at + 1})" if title in annotations else title] = labels[at]
    if annotations:
        context.notify(f"{grid.name}: kept as gene annotations, and not taken for samples: {some(annotations, 8)}.")
    used = {named, *noted, *pairs, *text, *numbered}
    unlisted = [at for at, name in enumerate(grid.header) if at not in used and (name or at not in labels)]
    if named is not None:
        return labels[named], annotations, unlisted
    numbers = labels[numbered[0]] if numbered else None
    context.notify(f"{grid.name} has no column of gene names, so genes are named by their row numbers.")
    return numbers or [str(row + 1) for row in range(len(next(iter(labels.values()))))], annotations, unlisted


def _gene_column(grid: Grid, spare: dict[int, list[str]], shapes: set[str], context: CohortContext) -> int | None:
    """Return the column that names the genes, among the `spare` columns that are no samples, or None.

    This is the index or else the first column, unless its values mostly repeat, as chromosomes do. `shapes` are those
    of the samples' names.
    """
    if context.gene_column is not None:
        chosen = find_column(context.gene_column, grid.header, grid.name, context)
        if chosen not in spare:
            raise InputError(
                f'{grid.name}: "{context.gene_column}" is a sample or is empty, so it cannot name the genes. '
                f"Give another column with {option('gene_column')}."
            )
        return chosen
    text = set(grid.text_columns)
    candidates = [
        at
        for at, cells in spare.items()
        if at in text or ((at == 0 or shape(grid.header[at]) not in shapes) and could_be_names(cells))
    ]
    if len(candidates) <= 1:
        return next(iter(candidates), None)
    levels = [at for at in candidates if at < grid.label_columns or at in grid.key_columns]
    if grid.index_column in candidates:
        distinct = (at for at in (grid.index_column, *levels) if are_mostly_distinct(spare[at]))
        return next(distinct, grid.index_column) if grid.has_rows_of_cells else grid.index_column
    ranked = sorted(candidates, key=lambda at: (is_counter(spare[at]), at != 0 and at not in text, at))
    named = next((at for at in ranked if are_mostly_distinct(spare[at])), ranked[0])
    if named != candidates[0]:
        context.notify(
            f'{grid.name}: genes are named by "{column_title(grid.header, named)}". '
            f"Choose another column with {option('gene_column')}."
        )
    return named


def _genes_in_columns(
    grid: Grid, table: Table, along: int, labels: dict[int, list[str]], context: CohortContext
) -> Array:
    """Return the columns that are genes, in a grid whose rows are samples.

    These are all columns but the identifiers, text, row numbers, and leading columns that the sample table has too.
    """
    text = set(grid.text_columns)
    first_gene = next((at for at in range(len(grid.header)) if at not in text and at != along), 0)
    # Among the genes, a column with any number is one of them, such as a protein that is mostly "<0.5".
    genes_with_text = {at for at in text - grid.key_columns if at > first_gene and any(map(is_number, labels[at]))}
    aside = {along, *(text - genes_with_text)}
    for at, cells in labels.items():
        is_leading = at < 2
        is_untitled = is_nameless(grid.header[at]) if is_leading else not grid.header[at]
        if is_untitled and (not any(cells) or (could_be_names(cells) if is_leading else is_counter(cells))):
            aside.add(at)
    aside.update(_before_the_genes(grid, along, aside, labels))
    described = {name.casefold() for name in table.header if name}
    for at, name in enumerate(grid.header):
        if at not in aside and name.casefold() not in described:
            break
        aside.add(at)
    if others := [grid.header[at] for at in sorted(aside - {along}) if grid.header[at]]:
        context.notify(
            f"{grid.name}: {counted(len(others), 'column')} of text or sample details, not taken for genes: "
            f"{some(others, 8)}."
        )
    return np.setdiff1d(np.arange(len(grid.header)), list(aside))


def _before_the_genes(grid: Grid, along: int, aside: set[int], labels: dict[int, list[str]]) -> list[int]:
    """Return the leading columns that describe the samples, although they may hold numbers.

    Such a column stands before the identifiers or among the leading columns of text, and is not named like the genes.
    """
    reach = min(_MOST_ANNOTATIONS, len(grid.header) // 3)
    text_columns = [
        at for at in sorted(aside - {along}) if at < reach and not all(map(is_failure, filter(None, labels[at])))
    ]
    last = max([along if along < reach else 0, *text_columns[1:]])
    shapes = {shape(name) for name in grid.header[last + 1 : last + 1000]}
    return [at for at in range(last) if shape(grid.header[at]) not in shapes]
