"""Consensus patterns, and the names of patterns and modules."""

from collections import Counter

import numpy as np

from afdask.schema import Array, pattern_name

_SPELLED_OUT = 16  # With more phenotypes than this, long names are cut.
_NAMED = 4


def consensus(signed_weights: Array) -> Array:
    """Return each phenotype's commonest signed weight among `signed_weights` (genes, K). A tie gives 0.

    Where that leaves no weight at all, the one signed weight that most genes have is kept.
    """
    signs = np.array([0, 1, -1], np.int8)
    votes = np.array([np.sum(signed_weights == sign, axis=0) for sign in signs])
    pattern = signs[votes.argmax(axis=0)]
    if not pattern.any() and votes[1:].any():
        sign, phenotype = np.unravel_index(votes[1:].argmax(), votes[1:].shape)
        pattern[phenotype] = signs[1 + sign]
    return pattern


def short_name(pattern: Array, evidence: Array, phenotypes: Array) -> str:
    """Return a pattern in words. Of many phenotypes, those with the most `evidence` are named, and the rest counted."""
    weighted = np.flatnonzero(pattern)
    if len(phenotypes) <= _SPELLED_OUT or weighted.size <= _NAMED + 1:
        return pattern_name(pattern, phenotypes)
    named = np.sort(weighted[np.argsort(-evidence[weighted], kind="stable")[:_NAMED]])
    return f"{pattern_name(pattern[named], phenotypes[named])} and {weighted.size - _NAMED} more"


def minority_weights(signed_weights: Array, pattern: Array, phenotypes: Array) -> str:
    """Name the weights outside a module's pattern that a third or more of its genes have, such as ``age+ 41%``."""
    means = np.where(pattern, 0, signed_weights.mean(axis=0))
    shares = np.mean(signed_weights == np.sign(means), axis=0) * (means != 0)
    common = [at for at in np.argsort(-shares, kind="stable")[:_NAMED] if shares[at] >= 1 / 3]
    return ", ".join(f"{pattern_name(np.sign(means[[at]]), phenotypes[[at]])} {shares[at]:.0%}" for at in common)


def unique_names(names: list[str]) -> list[str]:
    """Return the names with (2), (3) and so on after each repeat. No pattern's own name ends in a bracket."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return unique
