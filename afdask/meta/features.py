"""Match the features of several sets of scores by name, with their signs turned to one effect allele."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from afdask.cohort.genes.symbols import gene_symbols
from afdask.errors import InputError, counted, some
from afdask.formats.context import Context
from afdask.schema import Array, text_array, variables

_OTHER_STRAND = {"A": "T", "C": "G", "G": "C", "T": "A"}


def matched_scores(scores: dict[str, xr.Dataset], layers: Sequence[int], context: Context) -> tuple[xr.Dataset, Array]:
    """Return the names, symbols and alleles of all the named `scores`' features and phenotypes, and their z-scores.

    The z-scores are (layers, features, phenotypes), with each set in its entry of `layers`, and NaN where missing.
    """
    described, rows = _features(scores)
    signs = _allele_signs(scores, described, rows, context)
    phenotypes = list(dict.fromkeys(name for own in scores.values() for name in own["phenotype"].values))
    zscores = np.full((max(layers) + 1, described.sizes["gene"], len(phenotypes)), np.nan)
    for layer, own, own_rows, own_signs in zip(layers, scores.values(), rows, signs, strict=True):
        for name, values in zip(own["phenotype"].values, own["zscore"].values.T, strict=True):
            zscores[layer, own_rows, phenotypes.index(name)] = values * own_signs
    return described.assign_coords(phenotype=text_array(phenotypes)), zscores


def _features(scores: dict[str, xr.Dataset]) -> tuple[xr.Dataset, list[Array | slice]]:
    """Return the features in the order in which they first occur, and the positions of each set's among them."""
    names = [own["gene"].values for own in scores.values()]
    rows: list[Array | slice] = [slice(None)] * len(names)
    genes = names[0]
    if not all(np.array_equal(genes, own) for own in names[1:]):
        codes, genes = pd.factorize(np.concatenate(names))
        rows, times = [*np.split(codes, np.cumsum(list(map(len, names)))[:-1])], np.bincount(codes)
        for name, own in zip(scores, rows, strict=True):
            if (times[own] == 1).all():
                raise InputError(
                    f"{name} shares no feature with the others. It has {some(genes[own], 3)}, and they have "
                    f"{some(np.delete(genes, own), 3)}. Name the features alike, down to their case and version."
                )
    described = xr.Dataset(coords={"gene": genes})
    symbols = {gene: symbol for own in [*scores.values()][::-1] for gene, symbol in gene_symbols(own).items()}
    if symbols:
        column = text_array(symbols.get(gene, "") for gene in genes)[:, None]
        described = described.assign(variables(gene_annotation=column)).assign_coords(annotation=text_array(["symbol"]))
    return described, rows


def _allele_signs(
    scores: dict[str, xr.Dataset], described: xr.Dataset, rows: list[Array | slice], context: Context
) -> Sequence[Array | float]:
    """Return each set's signs, −1 for swapped alleles and NaN for unmatched ones. Add the alleles to `described`."""
    named = [name for name, own in scores.items() if "effect_allele" in own]
    if not named:
        return [1.0] * len(rows)
    if len(named) < len(scores):
        raise InputError(
            f"{named[0]} names effect alleles and {next(name for name in scores if name not in named)} does not, so "
            'their signs cannot be aligned. Give each table the columns "effect_allele" and "other_allele".'
        )
    effect, other = np.full((2, described.sizes["gene"]), "", dtype=object)
    signs = [_aligned(effect, other, own, *each, context) for own, each in zip(rows, scores.items(), strict=True)]
    described.update(variables(effect_allele=effect, other_allele=other))
    return signs


def _aligned(
    effect: Array, other: Array, rows: Array | slice, name: str, scores: xr.Dataset, context: Context
) -> Array:
    """Return the signs that turn one set's z-scores to the effect alleles of the sets before it.

    `effect` and `other` (all features,) hold the alleles that are known so far, and gain this set's new ones.
    """
    mine, my_other, genes = (scores[each].values for each in ("effect_allele", "other_allele", "gene"))
    effect[rows] = theirs = np.where(effect[rows] == "", mine, effect[rows])
    their_other = other[rows]
    signs = _signs(mine, my_other, theirs, their_other)
    if (is_odd := np.isnan(signs)).any():
        turned = [pd.Series(each[is_odd]).map(_OTHER_STRAND).fillna("").to_numpy(object) for each in (mine, my_other)]
        is_turned = ~np.isnan(_signs(turned[0], turned[1], theirs[is_odd], their_other[is_odd]))
        if (is_unclear := is_turned | ((my_other == "") & (their_other == "") & (mine != ""))[is_odd]).any():
            raise InputError(
                f"{name} differs from the tables before it in the alleles of {some(genes[is_odd][is_unclear], 2)}, "
                "and the signs cannot be aligned. Put all the tables on one strand, since A/T and C/G variants would "
                'otherwise be reversed unseen, and give each a column "other_allele".'
            )
        context.warn(
            f"{name}: the alleles of {counted(is_odd.sum(), 'feature')} are missing, or differ from those in the "
            f"tables before it, so these went unused: {some(genes[is_odd])}."
        )
    if reversed_signs := int((signs < 0).sum()):
        context.notify(
            f"{name}: the signs of {counted(reversed_signs, 'feature')} were reversed, to match the alleles."
        )
    other[rows] = np.where((their_other == "") & ~is_odd, np.where(signs > 0, my_other, mine), their_other)
    return signs


def _signs(effect: Array, other: Array, their_effect: Array, their_other: Array) -> Array:
    """Return 1 where two pairs of alleles are the same, −1 where they are swapped, and else NaN. "" is unknown."""
    is_known, is_their_known = other != "", their_other != ""
    is_same = (effect == their_effect) & ((other == their_other) | ~is_known | ~is_their_known)
    is_swapped = ((effect == their_other) | ~is_their_known) & ((other == their_effect) | ~is_known)
    is_swapped &= is_known | is_their_known
    return np.select([effect == "", is_same, is_swapped], [np.nan, 1.0, -1.0], np.nan)
