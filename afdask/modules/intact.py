"""Check that a result, which the user may have cut, masked or transposed, still serves a later step."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError
from afdask.schema import VARIABLES, require, text_list

_ADVICE = "Pass the whole result, and select afterwards."


def require_result(result: Any, step: str, names: Iterable[str] = (), maker: str = "associate") -> None:
    """Refuse all but a result that has the variables `names`, all its phenotypes and its declared layout.

    Its genes may be a selection, in any order.
    """
    require(result, ["pvalue", "qvalue", "significant", "signed_weight", "evidence"], step, "associate")
    require(result, names, step, maker)
    for name, values in result.data_vars.items():
        if (declared := VARIABLES.get(name)) is None:
            continue
        is_masked = values.dtype.kind == "f" and not declared.dtype.startswith(("float", "str"))
        if values.dims != declared.dims or is_masked:
            raise InputError(
                f'{step} needs "{name}" as {declared.dtype} over ({", ".join(declared.dims)}), but it is '
                f"{values.dtype} over ({', '.join(map(str, values.dims))}). Select genes with a list or a mask, as in "
                "result.isel(gene=result.significant), and not with where, transpose or a single name."
            )
    analysed = text_list(result.attrs.get("phenotypes"))
    if analysed and analysed != list(result["phenotype"].values):
        raise InputError(
            f"{step} needs all {len(analysed)} phenotypes in their order, since p-values, weights and modules depend "
            f"on them together. {_ADVICE}"
        )
    if not result.sizes["gene"] or not result.indexes["gene"].is_unique:
        raise InputError(f"{step} got a result {'that repeats a' if result.sizes['gene'] else 'without a'} gene.")
    module = result["module"].values if "module" in result else np.zeros(0)
    if not np.isin(module[module != 0], result.indexes.get("module_id", ())).all():
        raise InputError(f"{step} got genes of modules that are not in module_id. {_ADVICE}")


def genes_tested(result: xr.Dataset) -> int:
    """Return the number of genes that were tested, of which the result may hold a selection."""
    return max(int(result.attrs.get("genes", 0)), result.sizes["gene"])


def selection(result: xr.Dataset) -> str:
    """Return words such as "50 of the 3,000 tested genes" for a selection of the genes, or "" for a whole result."""
    held, tested = result.sizes["gene"], genes_tested(result)
    return f"{held:,} of the {tested:,} tested genes" if held < tested else ""


def require_all_genes(result: xr.Dataset, step: str, reason: str) -> None:
    """Refuse a selection of the genes."""
    if part := selection(result):
        raise InputError(f"{step} got only {part}, but {reason}. {_ADVICE}")
