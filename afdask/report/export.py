"""Export a result to an Excel workbook, or to the gene annotations of an AnnData."""

import io
import math
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.cohort.genes.names import unique_genes
from afdask.errors import InputError, notify, some, warn
from afdask.formats.context import Context
from afdask.modules.intact import require_result, selection
from afdask.report.summary import summary
from afdask.report.tables import excluded_table, gene_blocks, gene_columns, module_table, ranking, require_pathways
from afdask.schema import Array
from afdask.storage.location import Location

_SHEET_ROWS = 1_048_576
_CELL_LETTERS = 32_767


def to_excel(result: xr.Dataset, path: str | os.PathLike[str], pathways: pd.DataFrame | None = None) -> None:
    """Write the tables as the sheets of a workbook. Names are stored as text, so that none turns into a date.

    Parameters
    ----------
    result, pathways
        From `associate` or a later step, and from `enrich`.
    path
        A file or URL that ends in ``.xlsx``. It is replaced if it exists.

    Returns
    -------
    None

    Examples
    --------
    >>> import afdask
    >>> afdask.to_excel(afdask.associate(afdask.simulate(), refine=False), "study.xlsx")
    """
    import xlsxwriter

    require_result(result, "to_excel")
    file = Location.of(path)
    if not repr(file).lower().endswith(".xlsx"):
        raise InputError(f"{file}: the name of a workbook must end in .xlsx, or spreadsheets will not open it.")
    tables = {"excluded": excluded_table(result)}
    if "module" in result:
        tables["modules"] = module_table(result)
    if pathways is not None:
        tables["enrichment"] = require_pathways(pathways, "to_excel")
    for name, rows in {"genes": result["gene"], **tables}.items():
        if len(rows) >= _SHEET_ROWS:
            raise InputError(
                f'{file}: the sheet "{name}" would have {len(rows):,} rows, but a sheet holds '
                f"{_SHEET_ROWS - 1:,}. Pass fewer rows, or use the TSV files."
            )
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"constant_memory": True}) as book:
        _write_sheet(book, "genes", map(pd.DataFrame, gene_blocks(result, ranking(result))))
        for name, table in tables.items():
            _write_sheet(book, name, [table])
        _write_sheet(book, "summary", [pd.DataFrame(summary(result).lines, columns=["item", "value"])])
    file.write_bytes(content.getvalue())


def to_anndata(result: xr.Dataset, adata: Any, *, prefix: str = "afdask_", inplace: bool = False) -> Any:
    """Add the gene table's columns to the ``var`` of an AnnData, and the parameters to its ``uns``.

    Parameters
    ----------
    result, adata
        Their genes are matched by name.
    prefix
        The start of each new column's name.
    inplace
        Change `adata` itself, and not a copy.

    Returns
    -------
    anndata.AnnData
        The column ``tested`` says which genes have a result. The others have NaN, False or 0.

    Examples
    --------
    >>> import afdask, anndata
    >>> result = afdask.associate(cohort := afdask.simulate(), refine=False)
    >>> "afdask_pvalue" in afdask.to_anndata(result, anndata.AnnData(cohort["expression"].to_pandas().T)).var
    True
    """
    require_result(result, "to_anndata")
    if not all(hasattr(adata, name) for name in ("var", "var_names", "uns")):
        raise InputError(f"to_anndata needs an AnnData as its second argument, but got a {type(adata).__name__}.")
    if adata.isbacked and not inplace:
        raise InputError("This AnnData is backed by a file. Pass inplace=True, or adata.to_memory().")
    if part := selection(result):
        warn(f"The result holds only {part}, so the others are written as not tested.")
    rows = _rows_of(result, [str(name) for name in adata.var_names])
    tested = rows >= 0
    findings = result.drop_vars(["gene_name", "gene_annotation"], errors="ignore")
    table = pd.DataFrame(gene_columns(findings, rows[tested])).drop(columns="gene")
    columns = {"tested": tested}
    for name, values in table.items():
        # A slash would start a new group in an h5ad file or a Zarr store.
        name = str(name).replace("/", "_")
        while name in columns:
            name += "_"
        columns[name] = np.full(rows.size, np.nan if values.dtype.kind == "f" else 0, values.dtype)
        columns[name][tested] = values
    target = adata if inplace else adata.copy()
    key = prefix.rstrip("_") or "afdask"
    earlier = list(target.uns.get(key, {}).get("columns", []))
    added = {prefix + name: values for name, values in columns.items()}
    target.var = target.var.drop(columns=earlier, errors="ignore").assign(**added)
    parameters = {name: value for name, value in result.attrs.items() if value is not None and np.size(value)}
    target.uns[key] = parameters | {"columns": list(added)}
    return target


def _rows_of(result: xr.Dataset, names: list[str]) -> Array:
    """Return the position in the result of each gene name, or −1 for a gene that the result lacks."""
    tested = result.indexes["gene"]
    repeated = len(set(names)) < len(names)
    rows = tested.get_indexer(unique_genes(names, "var_names", Context()) if repeated else names)
    if not (rows >= 0).any():
        raise InputError(
            f"The AnnData and the result share no gene: var_names are {some(names)}, and the result's genes "
            f"{some(tested)}. Set var_names to the identifiers that were analysed."
        )
    if absent := tested.size - np.sum(rows >= 0):
        notify(f"{absent:,} of the result's {tested.size:,} genes are not in the AnnData, and are not written.")
    return rows


def _write_sheet(book: Any, name: str, blocks: Iterable[pd.DataFrame]) -> None:
    """Add a sheet that holds one table, which arrives as `blocks` of rows."""
    sheet = book.add_worksheet(name)
    bold, as_text = book.add_format({"bold": True}), book.add_format({"num_format": "@"})
    row = 0
    for block in blocks:
        if row == 0:
            for column, title in enumerate(map(str, block.columns)):
                sheet.set_column(column, column, min(40, max(12, len(title) + 4)))
                _write_text(sheet, 0, column, title, bold)
        for values in block.itertuples(index=False, name=None):
            row += 1
            for column, value in enumerate(values):
                if isinstance(value, bool):
                    sheet.write_boolean(row, column, value)
                elif isinstance(value, int | float) and math.isfinite(value):
                    sheet.write_number(row, column, value)
                elif not pd.isna(value):
                    _write_text(sheet, row, column, str(value), as_text)
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, row, block.shape[1] - 1)


def _write_text(sheet: Any, row: int, column: int, text: str, look: Any) -> None:
    if len(text) > _CELL_LETTERS:
        warn(f'Row {row + 1} of the sheet "{sheet.name}" has text cut at {_CELL_LETTERS:,} letters.')
    if text.startswith("<r>"):  # XlsxWriter would take it for its own markup, and write it unescaped.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:_CELL_LETTERS], look)
    else:
        sheet.write_string(row, column, text, look)
