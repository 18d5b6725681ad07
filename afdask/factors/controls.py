"""Read the control genes, which the user knows to be unrelated to the phenotypes, and find them in the cohort."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from afdask.cohort.genes.symbols import gene_symbols
from afdask.cohort.matching.identifiers import gene_keys
from afdask.errors import InputError, counted, some
from afdask.formats.cells.numbers import tidy
from afdask.formats.context import Context
from afdask.formats.text.decoding import text_file
from afdask.formats.text.dialect import is_comment
from afdask.schema import Array
from afdask.storage.location import Location

_FORM = "Give a text file with one gene on each line and nothing else, or in Python a list of names."


class Controls(NamedTuple):
    """The distinct `names` of the control genes, in order. `source` names their file or list in messages."""

    source: str
    names: dict[str, None]


def control_positions(cohort: xr.Dataset, controls: Any, context: Context) -> Array:
    """Return the positions in the cohort of the genes that a file or a list names.

    A name selects every gene that has exactly that name. Failing that, the name is compared with the genes' symbols,
    and without regard to case or version.
    """
    source, names = read_controls(controls)
    genes = list(map(str, cohort["gene_name" if "gene_name" in cohort else "gene"].values))
    labels = list(map(str, cohort["gene"].values))
    chosen = np.fromiter((gene in names or label in names for gene, label in zip(genes, labels, strict=True)), bool)
    found = {spelling[at] for at in np.flatnonzero(chosen) for spelling in (genes, labels)}
    lacking = [name for name in names if name not in found]
    if lacking:
        symbols, keys = gene_symbols(cohort), gene_keys(lacking)
        wanted, found = set(keys) - {""}, set()
        for spelling in (genes, [symbols.get(label, "") for label in labels]):
            own = gene_keys(spelling)
            chosen |= np.fromiter(map(wanted.__contains__, own), bool)
            found |= wanted.intersection(own)
        lacking = [name for name, key in zip(lacking, keys, strict=True) if key not in found]
    if not chosen.any():
        raise InputError(
            f"{source} names no gene of the cohort: it has {some(names)}, and the cohort {some(labels)}. {_FORM}"
        )
    if lacking:
        tell = context.warn if 2 * len(lacking) > len(names) else context.notify
        tell(f"{source}: the cohort lacks {len(lacking):,} of its {counted(len(names), 'name')}: {some(lacking)}.")
    return np.flatnonzero(chosen)


def read_controls(controls: Any) -> Controls:
    """Return the gene names in a text file or a list. Controls that were read before are returned unchanged."""
    if isinstance(controls, Controls):
        return controls
    if isinstance(controls, str | os.PathLike | Location):
        with text_file(controls, _FORM) as text:
            lines = [tidy(line).strip(",;").strip('"') for line in text if not is_comment(line)]
        return Controls(text.file.name, dict.fromkeys(filter(None, map(tidy, lines))))
    if not isinstance(controls, Iterable) or isinstance(controls, Mapping) or getattr(controls, "ndim", 1) != 1:
        raise InputError(f"controls cannot be of type {type(controls).__name__}. {_FORM}")
    names = np.asarray(controls if hasattr(controls, "ndim") else list(controls))
    if names.dtype == bool:
        raise InputError("controls holds True and False, but must hold names. Give cohort.gene[mask].")
    return Controls("controls", dict.fromkeys(tidy(str(name)) for name in names))
