"""Find the significant genes, and the modules, that false positives could account for.

Both rest on one fact: of n unassociated genes, about n·t have a p-value of at most t.
"""

import numpy as np
from scipy.special import pdtrc

from afdask.schema import Array

_BY_CHANCE = 0.01


def likely_true(pvalues: Array, tested: int) -> Array:
    """Return whether each significant gene has a local false discovery rate below one half.

    `pvalues` are those of the significant genes, out of so many `tested`. The number of unassociated genes is taken to
    be the number that are not significant, which gives the expected count of false positives below each p-value. The
    genes are kept up to the p-value at which the true positives below it exceed the false ones by most.
    """
    ordered = np.sort(pvalues)
    false = (tested - pvalues.size) * ordered
    lead = np.arange(1, pvalues.size + 1) - 2 * false
    return (pvalues <= ordered[lead.argmax()]) & (lead.max() > 0)


def chance_genes(module: Array, pvalues: Array, tested: int) -> Array:
    """Return whether each gene is in a module that false positives alone could form."""
    numbers = np.unique(module[module > 0])
    return np.isin(module, [number for number in numbers if not exceeds_chance(pvalues[module == number], tested)])


def exceeds_chance(pvalues: Array, tested: int) -> bool:
    """Return whether the genes with these p-values are too many to be false positives that share a pattern.

    Either sign is as likely, so at most half of the false positives with p ≤ t share a pattern. For some t that takes
    in at least half of the genes, they must outnumber that.
    """
    counts = np.arange(1, pvalues.size + 1)
    chance = pdtrc(counts - 1, tested * np.sort(pvalues) / 2)
    return bool(chance[2 * counts >= pvalues.size].min() < _BY_CHANCE)
