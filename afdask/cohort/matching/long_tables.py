"""Recognise a long table, which has a row for each sample and gene, and make it wide on disk, so any length fits."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from afdask.cohort.context import CohortContext
from afdask.cohort.matching.identifiers import could_be_names, find_column, is_counter, is_nameless, loose
from afdask.cohort.matching.orientation import Match, Matcher
from afdask.errors import InputError, counted, option, some
from afdask.formats.arrays.xarray_objects import ArrayGrid
from afdask.formats.cells.missing import MISSING, report_words, words_met
from afdask.formats.cells.numbers import NumberStyle, as_text, is_number, number_style, texts
from afdask.formats.grid import TILE_VALUES, BadCell, Grid, Table, column_title, parse_cells, require_few_rows
from afdask.schema import Array
from afdask.storage.location import Location
from afdask.storage.space import require_space

_MOST_COLUMNS = 80
_PREVIEW_ROWS = 100_000
_ENTRY = np.dtype([("gene", "i4"), ("sample", "i4"), ("value", "f8")])
# Titles of a column of values, from the surest to the least sure.
_VALUE_TITLES = (
    r"npx",
    r"values?|(.*\.|log2?_?)?(expr(ession)?|abundance|intensit(y|ies)|quantity|maxlfq|[tc]pm|[fr]pkm)",
)
# Titles of numbers that only describe a measurement, such as its p-value or detection limit.
_DETAIL_TITLES = re.compile(
    r"(?:.*[\W_])?(?:[pq].?val(?:ue)?|padj|fdr|l?lo[dq]|uloq|rt|cv|sd|se|length|index|order|well)|(?:n[\W_]|num).*"
    r"|.*(?:peptide|precursor|psm|bead).*(?:count|number)s?",
    re.IGNORECASE,
)
_GENE_TITLES = (
    r"assay|genes?|(gene.?)?symbol|protein|feature|probe|analyte",
    r".*(gene|protein|feature|probe|target).*",
)


def widened(grid: Grid, matcher: Matcher, context: CohortContext) -> Grid:
    """Return the wide matrix that a long table stands for, or the grid itself if it is no long table.

    A long table has a column in which the samples' identifiers repeat, and another in which the genes recur.
    """
    if grid.samples_in or not 3 <= len(grid.header) <= _MOST_COLUMNS or not grid.has_rows_of_cells:
        return grid
    if any(match.by_words and match.covers_half for match in matcher.matches(None, grid.header)):
        return grid
    cells = _preview(grid)
    repeating = [at for at in cells if 2 * cells[at].nunique() <= len(cells) and _could_name(cells[at], at, grid)]
    matches = matcher.search({at: cells[at].unique().tolist() for at in repeating})
    matches = [match for match in matches if match.by_words or _are_identifiers(match, matcher)]
    if not matches:
        return grid
    best = max(matches, key=lambda match: match.strength)
    sample, listed = int(best.along or 0), set(map(loose, best.listed))
    names = zip(cells[sample].unique(), best.names, strict=True)
    listed_names = [name for name, identifier in names if identifier and loose(identifier) in listed]
    cells = cells[cells[sample].isin(listed_names)]
    if not (genes := _gene_columns(grid, cells, sample, context)):
        return grid
    context.require_samples_in("columns", grid.name, "a long table")
    value = _value_column(grid, cells, sample, genes[0], context)
    if is_number(grid.header[value]):
        raise InputError(f"{grid.name} is a long table without a header. Add a first line that names its columns.")
    if value == sample or genes == [value]:
        raise InputError(
            f'{grid.name}: "{grid.header[value]}" holds names. Give the values\' column as {option("layer")}.'
        )
    for gene in (gene for gene in genes if gene != value):
        # Text that belongs to the gene, and not to the sample, is kept as an annotation.
        notes = [
            at for at in grid.text_columns if at not in (sample, gene, value) and _is_determined_by(cells, at, gene)
        ]
        notes = [at for at in notes if cells[gene].nunique() > 1 and not _is_determined_by(cells, at, sample)]
        wide, repeats = _pivot(grid, gene, sample, value, notes, context)
        found = matcher.search({None: wide.header})
        kept = {wide.header[at] for match in found for at, name in enumerate(match.names) if loose(name) in listed}
        if not (repeated := [name for name in repeats if name in kept]):
            titles = [column_title(grid.header, at) for at in (sample, gene, value)]
            context.notify(
                f'{grid.name} is a long table: samples are in "{titles[0]}", genes in "{titles[1]}" and values in '
                f'"{titles[2]}". {option("gene_column")} and {option("layer")} choose others.'
            )
            return wide
    raise InputError(
        f'{grid.name} is a long table, but has several values for gene "{repeats[repeated[0]]}" in sample '
        f'"{repeated[0]}", and such repeats in {counted(len(repeated), "sample")}. Keep one row for each pair, or '
        f"name a column that tells the genes apart with {option('gene_column')}."
    )


def _preview(grid: Grid) -> pd.DataFrame:
    """Return the first rows of the grid as text, without any column of row numbers."""
    batches, rows = [], 0
    with closing(grid.row_batches(list(range(len(grid.header))))) as stream:
        for batch in stream:
            batches.append(batch[: _PREVIEW_ROWS - rows])
            rows += len(batch)
            if rows >= _PREVIEW_ROWS:
                break
    whole, cells = pd.concat(batches, ignore_index=True), {}
    for at in whole:
        codes: dict[str, int] = {}
        coded = _coded(whole[at], codes)
        column = np.array(list(codes), object)[coded]
        if len(codes) < len(whole) or not (is_nameless(grid.header[at]) or is_counter(column[:1000].tolist())):
            cells[at] = column
    return pd.DataFrame(cells, dtype=object)


def _could_name(cells: pd.Series, column: int, grid: Grid) -> bool:
    """Return whether a column could name samples or genes."""
    return column in grid.text_columns or could_be_names(cells)


def _are_identifiers(match: Match, matcher: Matcher) -> bool:
    """Return whether a match that is not by distinct words still identifies the samples.

    It must cover half of the samples. The sample table must list each identifier once, or else the identifiers must be
    words whose rows agree.
    """
    repeats_agree = not is_number(max(match.listed)) and matcher.determines_the_rest(match)
    return match.shared > 2 and match.covers_half and (len(set(match.listed)) == len(match.listed) or repeats_agree)


def _is_determined_by(cells: pd.DataFrame, column: int, key: int) -> bool:
    """Return whether the column has a single value for each value of the column `key`."""
    return column in cells and bool(cells.groupby(key)[column].nunique().max() == 1)


def _gene_columns(grid: Grid, cells: pd.DataFrame, sample: int, context: CohortContext) -> list[int]:
    """Return the columns that could name the genes, the likeliest first.

    The values of such a column recur from sample to sample, and seldom within one sample.
    """
    if context.gene_column is not None:
        chosen = find_column(context.gene_column, grid.header, grid.name, context)
        return [chosen] if chosen in cells and chosen != sample else []
    pairs = {
        at: len(cells[[sample, at]].drop_duplicates())
        for at in cells
        if at != sample and _could_name(cells[at], at, grid) and not _is_determined_by(cells, at, sample)
    }
    recurring = [
        at
        for at, count in pairs.items()
        if 2 * count >= len(cells) and (3 * cells[at].nunique() <= 2 * count or cells[sample].nunique() <= 2)
    ]

    def rank(at: int) -> tuple[bool, ...]:
        titled = (not re.fullmatch(title, grid.header[at], re.IGNORECASE) for title in _GENE_TITLES)
        sparse = cells[at].nunique() * cells[sample].nunique() > 3 * pairs[at]  # As the wells of a plate are.
        return (at not in grid.text_columns, sparse, pairs[at] < len(cells), *titled)

    ranked = sorted(recurring, key=rank)
    return ranked[:1] + [at for at in ranked[1:] if at in grid.text_columns and pairs[at] == len(cells)]


def _value_column(grid: Grid, cells: pd.DataFrame, sample: int, gene: int, context: CohortContext) -> int:
    """Return the column of measurements, or refuse the table if several columns could be meant.

    Measurements vary with both the sample and the gene, unlike an age or a detection limit. Titles decide among several
    such columns.
    """
    if context.layer is not None:
        return find_column(context.layer, grid.header, grid.name, context)
    keys = [key for key in (sample, gene) if cells[key].nunique() < len(cells)]
    numeric = [
        at for at in cells if at not in (sample, gene, *grid.key_columns) and cells[at][:500].map(is_number).any()
    ]
    varying = [at for at in numeric if not any(_is_determined_by(cells, at, key) for key in keys)]
    measured = [at for at in varying if not _DETAIL_TITLES.fullmatch(grid.header[at])]
    named = [[at for at in measured if re.fullmatch(title, grid.header[at], re.IGNORECASE)] for title in _VALUE_TITLES]
    if any(re.search("count|reads", grid.header[at], re.IGNORECASE) for at in measured):
        del named[1:]  # Counts and the values made from them are equally likely to be meant.
    found = next((choice for choice in (varying, measured, *named) if len(choice) == 1), None)
    if found is None:
        raise InputError(
            f"{grid.name}: sample identifiers are repeated: {some(cells[sample].unique())}. If it is a long table, "
            f"name the column of values with {option('layer')}: it may be {some(grid.header[at] for at in varying)}. "
            "Otherwise each sample must occur once, with an identifier of its own."
        )
    return found[0]


def _pivot(
    long: Grid, gene: int, sample: int, value: int, notes: list[int], context: CohortContext
) -> tuple[Grid, dict[str, str]]:
    """Return the wide grid, and for each sample that has two different values for some gene, one such gene.

    The arguments are numbers of the long table's columns. The columns `notes` become annotations of the genes.
    """
    folder, style, done = context.temporary_folder(), None, 0
    genes: dict[str, int] = {}
    samples: dict[str, int] = {}
    noted: list[list[str]] = [[] for _ in notes]
    with (folder / "entries").open("wb") as file, words_met() as words:
        for batch in long.row_batches([gene, sample, value, *notes]):
            known, entries = len(genes), np.empty(len(batch), _ENTRY)
            entries["gene"], entries["sample"] = _coded(batch[gene], genes), _coded(batch[sample], samples)
            if style is None and batch[value].dtype.kind not in "fiub":
                style = number_style(texts(batch[value][:20_000]), long.name, context.decimal, long.usual_mark)
            try:
                entries["value"] = _numbers(batch[value], style or NumberStyle())
            except BadCell as bad:
                raise bad.error(f'{long.name}: "{long.header[value]}" in data row {done + bad.row + 1:,}') from None
            codes, firsts = np.unique(entries["gene"], return_index=True)
            for cells, note in zip(noted, notes, strict=True):  # A gene takes its notes from its first row.
                cells += texts(batch[note].iloc[firsts[codes >= known]])
            file.write(entries.data)
            done += len(batch)
            require_few_rows(len(genes), long.name)
    report_words(words, long.name, context)
    gene_names, sample_names = list(genes), list(samples)
    matrix, repeats = _scatter(folder, (len(genes), len(samples)), genes.get("", -1))
    titles, named = [column_title(long.header, at) for at in (gene, *notes)], np.flatnonzero(list(map(bool, genes)))
    if "" in genes:
        context.notify(f'{long.name}: rows without a "{titles[0]}" went unread.')
    labels = Table(long.name, titles, lambda at: np.array([gene_names, *noted][at], object)[named].tolist())
    grid = ArrayGrid(
        long.name,
        labels,
        sample_names,
        lambda rows, columns: matrix[named[rows], columns],
        float,
        (1, len(samples)),
        context,
    )
    grid.samples_in, grid.has_layers = "columns", True
    return grid, {sample_names[column]: gene_names[row] for column, row in repeats.items()}


def _coded(cells: pd.Series, codes: dict[str, int]) -> Array:
    """Return the code of each cell's text. A new text is added to `codes` with the next free number."""
    local, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([codes.setdefault(as_text(cell), len(codes)) for cell in distinct])[local]


def _numbers(cells: pd.Series, style: NumberStyle) -> Array:
    """Return the cells as float64. Arrow parses plain numbers, and `style` parses a batch that has anything else."""
    if cells.dtype.kind in "fiub":
        return cells.to_numpy(np.float64, na_value=np.nan)
    try:
        text = pa.array(cells, pa.string())
        if style.decimal == ".":
            missing = pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING)))
            return pc.if_else(missing, None, text).cast(pa.float64()).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        pass
    return parse_cells(texts(cells), style, lambda at: (at, 0))


def _scatter(folder: Path, shape: tuple[int, int], unnamed: int) -> tuple[Array, dict[int, int]]:
    """Return the entries in `folder` as a matrix on disk, and one row for each column that has conflicting values.

    Conflicts are ignored in the row `unnamed`, which collects the entries that name no row.
    """
    require_space(Location.of(folder), 9 * shape[0] * shape[1], "rearranging a long table")
    matrix = np.memmap(folder / "matrix", np.float64, "w+", shape=shape)
    filled = np.memmap(folder / "filled", bool, "w+", shape=shape)
    matrix[:] = np.nan
    repeats: dict[int, int] = {}
    file, height = folder / "entries", TILE_VALUES // 4
    for start in range(0, file.stat().st_size, height * _ENTRY.itemsize):
        entries = np.fromfile(file, _ENTRY, height, offset=start)
        places = entries["gene"], entries["sample"]
        values, before = entries["value"], matrix[places]
        matrix[places] = values
        # A value may conflict with one from an earlier batch, or with one from this batch that overwrote it.
        again = (filled[places] & _differ(before, values)) | _differ(matrix[places], values)
        again &= places[0] != unnamed
        repeats.update(zip(places[1][again].tolist(), places[0][again].tolist(), strict=True))
        filled[places] = True
    file.unlink()
    return matrix, repeats


def _differ(one: Array, other: Array) -> Array:
    """Return where two arrays differ, with NaN equal to NaN. A protein's value may be repeated for each peptide."""
    return (one != other) & ~(np.isnan(one) & np.isnan(other))
