"""Decide what each row and column of the grid is: a gene, a sample, an annotation, or none of these."""

import re
from dataclasses import dataclass
from typing import Any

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
from afdask.cohort.matrix.reading import Reader
from afdask.errors import InputError, counted, option, some
from afdask.formats.cells.numbers import is_number
from afdask.formats.grid import MAX_ROWS, Grid, Table, column_title
from afdask.formats.text.dialect import is_failure
from afdask.schema import Array

MAX_GENES = MAX_ROWS
MAX_SAMPLES = 2_000_000
# Past this many, columns before the first sample are samples too, whatever their names.
_MOST_ANNOTATIONS = 40


@dataclass(frozen=True)
class Paired:
    """The `samples` that both inputs have: their `places` in the grid, and their `table_rows` in the sample table.

    The places are columns if the `match` is with the grid's header, and otherwise rows. `measured_as` spells the
    samples as the matrix does, which may say more than their identifiers. `labels` has each column of the grid that may
    hold names or annotations, or None for each if they have not been read yet.
    """

    match: Match
    samples: list[str]
    measured_as: list[str]
    places: Array
    table_rows: Array
    labels: dict[int, Any]


@dataclass(frozen=True)
class Layout(Paired):
    """The paired samples with the genes, which are the grid's `gene_columns`, or its rows if that is None.

    `unlisted` names the measured samples that the sample table lacks.
    """

    genes: list[str]
    annotations: dict[str, list[str]]
    gene_columns: Array | None
    unlisted: list[str]

    def in_grid(self, genes: Array, samples: Array) -> tuple[Array, Array, bool]:
        """Return the grid's rows and columns for these genes and samples, and whether its rows are samples."""
        if self.gene_columns is None:
            return genes, self.places[samples], False
        return self.places[samples], self.gene_columns[genes], True


def pair_samples(reader: Reader, matcher: Matcher, context: CohortContext) -> Paired:
    """Pair the grid's samples with the rows of the sample table. The grid's rows are read only if its header fails."""
    grid = reader.grid
    _require_within(len(grid.header) - len(grid.text_columns), MAX_GENES, "columns", grid)
    _choose_header(grid, matcher, context)
    samples_in = "columns" if matcher.is_carried else grid.samples_in or context.samples_in
    # The title of a column of labels is no sample. Any other column of text may be a sample whose values all failed.
    labelling = {*grid.key_columns, *({0} & {*grid.text_columns})}
    header = ["" if at in labelling else name for at, name in enumerate(grid.header)]
    matches = [] if samples_in == "rows" else matcher.search({None: header})
    across = max(matches, key=lambda match: match.strength, default=None)
    labels: dict[int, Any] = dict.fromkeys(_label_columns(grid, across, context))
    if not across or not (samples_in == "columns" or (across.by_words and across.covers_half)):
        labels = _read_labels(reader, list(labels))
        titled = [at for at in grid.text_columns if grid.header[at]]
        candidates = {
            at: cells
            for at, cells in labels.items()
            if context.sample_column
            or not are_row_numbers(grid.header[at], cells, (labels[other] for other in titled if other != at))
        }
        matches = matches if samples_in == "columns" else matcher.search(candidates, matches)
    match = matcher.choose(matches, grid, labels)
    if not (pairs := matcher.pairs(match, grid.name)):
        raise matcher.nothing_shared(grid, labels)
    _require_within(len(pairs), MAX_SAMPLES, "samples", grid)
    names, listed = grid.header if match.along is None else labels[match.along], matcher.table.cells(match.table_column)
    places, rows = list(pairs), list(pairs.values())
    return Paired(
        match, [listed[row] for row in rows], [names[at] for at in places], np.array(places), np.array(rows), labels
    )


def find_layout(reader: Reader, table: Table, paired: Paired, kept: Array, context: CohortContext) -> Layout:
    """Find the genes. If the labels are still unread, the numbers of the `kept` samples are read in the same pass."""
    grid, along, labels, places = reader.grid, paired.match.along, paired.labels, set(paired.places.tolist())
    if None in labels.values():
        labels = _read_labels(reader, list(labels), paired.places[kept])
    if along is None:
        genes, annotations, others = _genes_in_rows(grid, labels, places, context)
        gene_columns, titles = None, {at: column_title(grid.header, at) for at in others}
    elif context.gene_column is not None:
        raise InputError(
            f"{grid.name} has its samples in rows, so its header names the genes and {option('gene_column')} cannot "
            "apply. Leave it out."
        )
    else:
        gene_columns = _genes_in_columns(grid, table, along, labels, context)
        genes, annotations = [grid.header[at] for at in gene_columns], {}
        titles = {at: name or f"row {at + 1}" for at, name in enumerate(labels[along]) if at not in places}
    if context.sample_pattern and (unfit := [titles.pop(at) for at in list(titles) if not paired.match.names[at]]):
        context.notify(f"{grid.name}: not taken for samples, since the pattern does not match: {some(unfit, 3)}.")
    if not genes:
        raise InputError(
            f"{grid.name} holds no genes. Check that it is the right input, and that it is whole. Columns that the "
            "sample table has too are not genes, so one file cannot serve as both."
        )
    _require_within(len(genes), MAX_GENES, "genes", grid)
    return Layout(
        **vars(paired), genes=genes, annotations=annotations, gene_columns=gene_columns, unlisted=[*titles.values()]
    )


def _read_labels(reader: Reader, wanted: list[int], columns: Array | None = None) -> dict[int, list[str]]:
    """Return the `wanted` columns as text, except those of an array's numbers."""
    return {at: cells for at, cells in zip(wanted, reader.labels(wanted, columns), strict=True) if cells}


def _choose_header(grid: Grid, matcher: Matcher, context: CohortContext) -> None:
    """If the grid has several rows of names, make its header the first row that identifies the samples."""

    def identifies(names: list[str]) -> bool:
        return any(match.by_words for match in matcher.identifying(names))

    if not grid.other_headers or context.samples_in == "rows" or identifies(grid.header):
        return
    if other := next(filter(identifies, grid.other_headers), None):
        grid.header = other
        context.notify(f"{grid.name}: samples are named by a further row of its header: {some(filter(None, other))}.")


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
    grid: Grid, labels: dict[int, list[str]], samples: set[int], context: CohortContext
) -> tuple[list[str], dict[str, list[str]], list[int]]:
    """Return the gene names, the annotations, and the columns of numbers that the sample table lacks."""
    if not labels:
        return [], {}, []
    text, first = set(grid.text_columns), min(samples)
    shapes = {shape(grid.header[at]) for at in samples}
    numbered = [at for at in labels if _holds_row_numbers(grid, at, labels)]
    spare = [at for at in labels if at not in samples and any(labels[at]) and at not in numbered]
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
    used = {named, *noted, *samples, *text, *numbered}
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
    levels = [at for at in candidates if at in grid.key_columns]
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
    genes_with_text = {
        at for at in text.difference(grid.key_columns) if at > first_gene and any(map(is_number, labels[at]))
    }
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
