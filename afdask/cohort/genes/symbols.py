"""Find the genes' symbols, in a table of names or in the annotations that came with the matrix."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from afdask.cohort.genes.names import report_damage
from afdask.cohort.matching.identifiers import is_untitled_counter, loose, versionless
from afdask.errors import InputError, counted, some
from afdask.formats import open_table
from afdask.formats.cells.missing import MISSING_NUMBER
from afdask.formats.cells.numbers import is_number
from afdask.formats.context import Context
from afdask.formats.grid import Table, column_title

_REPEAT = re.compile(r"#\d+$")
# Titles of a column of symbols, from the surest to the least sure: in a table of names, and among the annotations.
_SYMBOL_TITLES = (r"(gene.?)?symbols?", r".*symbol.*", r"(external.)?gene.?names?", r"genes?|names?")
_ANNOTATION_TITLES = (
    r"(?:given_)*symbol",
    r".*symbol.*",
    r"(?:.*[\W_])?gene(?:.?(?:short.)?names?|.?sym|.?label|s)?|assay|hgnc|feature.name",
)
# Columns that hold symbols in some files, such as GTEx's, and prose in others.
_UNSURE_TITLES = r"description|names?|alias|label|[VX]\d|column \d"
_SYMBOL = re.compile(r"(?!ENS[A-Z]*\d{6})[A-Za-z][\w.@-]{0,24}")
# A symbol beside an identifier: ENSG00000141510.17|TP53, ENSG00000141510_TP53, TP53|7157, TP53 (7157),
# TP53_ENSG00000141510 and gene-TP53, as RefSeq's annotation has it.
_ENSEMBL = r"ENS[A-Z]*\d{6,}(?:\.\d+)?"
_COMPOUND = re.compile(
    rf"(?:{_ENSEMBL}[|_:](?!PAR_Y|at$)|gene-)([A-Za-z].*)|([A-Za-z][\w.@-]*)(?:\|\d+| \(\d+\)|[|_:]{_ENSEMBL})"
)


def is_placeholder(cell: str) -> bool:
    """Return whether an annotation only says that there is none, as "NA", "---" and "0" do."""
    return cell.casefold() in MISSING_NUMBER or cell == "-1" or not cell.strip("0.-_?* ")


def gene_symbols(dataset: xr.Dataset) -> dict[str, str]:
    """Return the symbol of each gene of a cohort or result, from its annotations or else from its name.

    Genes without a symbol are left out. If a cell has several symbols, as for a group of proteins, the first is taken.
    """
    genes = dataset["gene"].values.tolist()
    titles = list(map(str, dataset["annotation"].values)) if "gene_annotation" in dataset else []
    for pattern in (*_ANNOTATION_TITLES, _UNSURE_TITLES):
        for at in (at for at, title in enumerate(titles) if re.fullmatch(pattern, title, re.IGNORECASE)):
            cells = (re.split(";|///", str(cell))[0].strip() for cell in dataset["gene_annotation"].values[:, at])
            pairs = zip(genes, cells, strict=True)
            symbols = {gene: cell for gene, cell in pairs if not is_placeholder(cell)}
            if symbols and (pattern != _UNSURE_TITLES or _look_like_symbols(list(symbols.values()))):
                return symbols
    if not any(_COMPOUND.fullmatch(str(gene)) for gene in genes[:100]):
        return {}
    symbols = {gene: parts[1] or parts[2] for gene in genes if (parts := _COMPOUND.fullmatch(str(gene)))}
    return symbols if 2 * len(symbols) > len(genes) else {}


def _look_like_symbols(cells: list[str]) -> bool:
    """Return whether most cells are distinct and have the form of a gene symbol."""
    return 2 * sum(bool(_SYMBOL.fullmatch(cell)) for cell in set(cells)) > len(cells)


class _GeneNames(dict[str, str]):
    """A result of `read_gene_names`. That function takes such a mapping back without checking or reporting it again."""


def read_gene_names(source: Any, genes: Iterable[str]) -> dict[str, str]:
    """Return the symbol of each of the `genes` that has one. `source` is a path, a DataFrame, a Series or a mapping."""
    if isinstance(source, _GeneNames):
        return _GeneNames({gene: source[gene] for gene in genes if gene in source})
    context = Context(has_options=False)
    if isinstance(source, Mapping):
        source = pd.Series(list(source.values()), index=list(source), dtype=object)
    if isinstance(source, pd.Series):
        source = source.rename("symbol").rename_axis("probe").to_frame()
    with context.cleanup:
        table = open_table(source, "the table of gene names", context)
    genes = [str(gene) for gene in genes]
    probe_column, spelling = _probe_column(table, genes)
    symbol_column = _symbol_column(table, probe_column, context)
    pairs = list(zip(table.cells(probe_column), table.cells(symbol_column), strict=True))
    if table.header[probe_column] in set(genes):  # The file has no header, so its first row was taken for one.
        pairs.insert(0, (table.header[probe_column], table.header[symbol_column]))
    symbols: dict[str, str] = {}
    ambiguous = set()
    for probe, symbol in pairs:
        if not is_placeholder(symbol) and symbols.setdefault(probe, symbol) != symbol:
            ambiguous.add(probe)
    if several := [probe for probe in dict.fromkeys(spelling.values()) if probe in ambiguous]:
        context.warn(f"{table.name} gives several symbols for {some(several)}. The first of each is used.")
    found = {gene: symbols[probe] for gene, probe in spelling.items() if probe in symbols}
    report_damage(list(found.values()), table.name, context)
    if len(found) < len(genes):
        context.notify(f"{table.name} has no symbol for {len(genes) - len(found):,} of {counted(len(genes), 'gene')}.")
    return _GeneNames(found)


def _probe_column(table: Table, genes: list[str]) -> tuple[int, dict[str, str]]:
    """Return the column that names the most genes, and that column's spelling of each gene that it names."""
    columns = [at for at in range(len(table.header)) if not is_untitled_counter(table, at)]
    wanted = set(genes)
    column = max(columns, key=lambda at: len(wanted.intersection(table.cells(at))), default=0)
    if not wanted.intersection(table.cells(column)):
        wanted = set(_keys(genes))
        column = max(columns, key=lambda at: len(wanted.intersection(_keys(table.cells(at)))), default=0)
    probes = {*table.cells(column), table.header[column]}
    spelling = {gene: gene if gene in probes else _REPEAT.sub("", gene) for gene in genes}
    if lacking := [gene for gene, probe in spelling.items() if probe not in probes]:
        alike: dict[str, list[str]] = {}
        listed = sorted(probes)
        for probe, key in zip(listed, _keys(listed), strict=True):
            alike.setdefault(key, []).append(probe)
        for gene, key in zip(lacking, _keys([spelling.pop(gene) for gene in lacking]), strict=True):
            candidates = alike.get(key, [])
            if len(candidates) == 1 and candidates[0] not in spelling:
                spelling[gene] = candidates[0]
    if not spelling:
        raise InputError(
            f"{table.name} has no column that names the genes, which are {some(genes)}. Its first column "
            f"holds {some(table.cells(columns[0] if columns else 0))}. Give a table with the genes' "
            "identifiers in one column and their symbols in another."
        )
    return column, {gene: spelling[gene] for gene in genes if gene in spelling}


def _keys(genes: list[str]) -> list[str]:
    return list(map(loose, versionless(genes)))


def _symbol_column(table: Table, probe_column: int, context: Context) -> int:
    """Return the column of symbols: the only other column, or the one titled so, or the only one that holds words."""
    others = [
        at
        for at in range(len(table.header))
        if at != probe_column and any(table.cells(at)) and not is_untitled_counter(table, at)
    ]
    if len(others) == 1:
        return others[0]
    choices = [[at for at in others if re.fullmatch(title, table.header[at], re.I)] for title in _SYMBOL_TITLES]
    choices.append([at for at in others if not all(map(is_number, filter(None, table.cells(at))))])
    found = next((choice for choice in choices if choice), [])
    if len(found) != 1:
        raise InputError(
            f"{table.name}: it is unclear which column holds the symbols; beside the probes it has "
            f'{some((column_title(table.header, at) for at in others), 8)}. Name that column "symbol".'
        )
    context.notify(f'{table.name}: symbols come from "{column_title(table.header, found[0])}".')
    return found[0]
