"""Match the user's gene sets to the tested genes."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from afdask.cohort.genes.gmt import read_gene_sets
from afdask.cohort.genes.symbols import gene_symbols, read_gene_names
from afdask.cohort.matching.identifiers import gene_keys
from afdask.errors import InputError, some
from afdask.schema import Array, text_array
from afdask.storage.location import redact

Path = str | os.PathLike[str]
GeneSets = Path | Iterable[Path] | Mapping[str, Iterable[str]]

_ALMOST_NONE = 0.05


@dataclass(frozen=True)
class Collection:
    """The sets of one file that are tested, over the distinct symbols of the tested genes."""

    name: str
    pathways: Array  # (sets,) their names.
    members: sparse.csr_array  # (sets, symbols) 1 for a member.
    universe: Array  # (symbols,) true where any set of the file has the symbol.
    sets_read: int
    notice: str
    is_poor: bool


class Symbols(NamedTuple):
    """The distinct symbols, each in its first spelling, and which of them each gene has."""

    names: Array
    of_gene: Array
    translated: int


def match_genes(
    genes: xr.Dataset | Iterable[str], gene_sets: GeneSets, gene_names: Any, min_size: int, max_size: int
) -> tuple[Symbols, list[Collection]]:
    """Return the genes' distinct symbols, and a collection of sets for each file. `genes` is a Dataset, or names.

    A file that shares no gene with `genes` is refused.

    Without `gene_names`, genes go by whichever the sets use most: their own names, a part of those, or the
    symbols among their annotations.
    """
    if isinstance(genes, xr.Dataset):
        names, annotated = genes["gene"].values.tolist(), gene_symbols(genes) if gene_names is None else {}
        plain = genes["gene_name" if "gene_name" in genes else "gene"].values.tolist()
    else:
        names, annotated = [str(gene) for gene in np.asarray(genes if hasattr(genes, "dtype") else [*genes])], {}
        plain = names
    known = {} if gene_names is None else read_gene_names(gene_names, names)
    namings: dict[str, list[Any]] = {"": list(map(known.get, names, plain)) if known else plain}
    if annotated:
        namings[" They were matched through the symbols among their annotations."] = list(
            map(annotated.get, names, plain)
        )
    if gene_names is None and 2 * sum("|" in name for name in plain) > len(plain):  # As in TP53|7157.
        for part, words in enumerate(("before", "after")):
            parts = [name.split("|")[min(part, name.count("|"))] for name in plain]
            namings[f' They were matched by what stands {words} "|" in their names.'] = parts
    sources, how = _read(gene_sets, list(chain(*namings.values()))), ""
    if len(namings) > 1:
        used = {key for sets in sources.values() for key in gene_keys(list(set(chain(*sets.values()))))}
        how = max(namings, key=lambda how: len(used.intersection(gene_keys(namings[how]))))
    symbols = _distinct(namings[how], len(known))
    keys = gene_keys(symbols.names.tolist())
    found = [_collect(name, sets, symbols.names, keys, min_size, max_size) for name, sets in sources.items()]
    return symbols, [replace(collection, notice=collection.notice + how) for collection in found]


def _distinct(names: list[str], translated: int) -> Symbols:
    of_gene, _ = pd.factorize(np.array(gene_keys(names), object))
    return Symbols(text_array(names)[np.unique(of_gene, return_index=True)[1]], of_gene, translated)


def _read(gene_sets: Any, genes: list[str]) -> dict[str, dict[str, list[str]]]:
    """Return the sets of each source under its file's name, or under its whole path where file names repeat."""
    if isinstance(gene_sets, Mapping) and gene_sets:
        for name, members in gene_sets.items():
            if isinstance(members, str) or not isinstance(members, Iterable):
                raise InputError(f'gene_sets: the set "{name}" is {members!r}, but must be a list of symbols.')
        return {"gene_sets": {str(name): list(map(str, members)) for name, members in gene_sets.items()}}
    several = isinstance(gene_sets, Iterable) and not isinstance(gene_sets, str | pd.DataFrame)
    paths = list(gene_sets) if several else [gene_sets]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            "gene_sets must be a GMT file, a list of such files, or a mapping from names to lists of symbols, "
            f"but is {'a ' + type(gene_sets).__name__ if paths else 'empty'}."
        )
    addresses = list(dict.fromkeys(map(os.fspath, paths)))
    names = [os.path.basename(redact(address)) for address in addresses]
    if len(set(names)) < len(names):
        names = [redact(address) for address in addresses]
    return {name: read_gene_sets(address, genes) for name, address in zip(names, addresses, strict=True)}


def _collect(
    name: str, sets: dict[str, list[str]], symbols: Array, keys: list[str], min_size: int, max_size: int
) -> Collection:
    """Match one file's sets to the `symbols`, whose forms for comparison are `keys`, and describe the match."""
    spelling_of_entry, spellings = pd.factorize(np.array([*chain(*sets.values())], dtype=object))
    wanted = set(folded := gene_keys(spellings.tolist()))
    places = {key: at for at, key in enumerate(keys) if key in wanted}
    column_of_spelling = np.array([places.get(key, -1) for key in folded], np.int32)
    columns = column_of_spelling[spelling_of_entry]
    rows = np.repeat(np.arange(len(sets), dtype=np.int32), [len(members) for members in sets.values()])
    found = columns >= 0
    members = sparse.csr_array(
        (np.ones(found.sum(), np.int32), (rows[found], columns[found])), shape=(len(sets), len(symbols))
    ).sign()
    universe = members.sum(axis=0) > 0
    sizes = members.sum(axis=1)
    tested = np.flatnonzero((min_size <= sizes) & (sizes <= max_size))

    matched = int(universe.sum())
    few, advice = matched < _ALMOST_NONE * min(len(symbols), len(wanted)), ""
    if few or not matched:
        advice = (
            f" Unmatched genes are {some(symbols[~universe])}, and those of the sets "
            f"{some(spellings[column_of_spelling < 0])}. If they are different kinds of identifier, "
            "translate the genes with --gene-names (gene_names= in Python)."
        )
    if not matched:
        raise InputError(f"{name}: none of the {len(symbols):,} genes occurs in any set.{advice}")
    notice = (
        f"{name}: {'only ' if few else ''}{matched:,} of {len(symbols):,} distinct genes occur in its sets. "
        f"{tested.size:,} of its {len(sets):,} sets have {min_size} to {max_size} of them, and are tested."
    )
    pairs = ((spelling, symbols[at]) for spelling, at in zip(spellings, column_of_spelling, strict=True) if at >= 0)
    if unlike := next((pair for pair in pairs if pair[0].strip().casefold() != pair[1].strip().casefold()), None):
        notice += f' Versions were ignored, so that "{unlike[1]}" matches "{unlike[0]}".'
    is_universe = bool((sizes[tested] == matched).any())
    if is_universe:
        notice += (
            " One set holds all those genes, which are the universe, so it cannot be enriched. "
            "To compare with all tested genes, add a set that lists them."
        )
    is_poor = few or is_universe or not tested.size
    pathways = text_array(sets)[tested]
    return Collection(name, pathways, members[tested], universe, len(sets), notice + advice, is_poor)
