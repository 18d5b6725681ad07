"""Check for samples that are near-copies of one another, as technical replicates and repeated samples are."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from afdask.checks.findings import Finding
from afdask.checks.study import Study, clipped
from afdask.errors import option, some
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.schema import Array
from afdask.storage.chunks import spans

_FEWEST_SAMPLES, _FEWEST_GENES = 6, 15
# Fewer sets than this are the conditions of a small experiment.
_FEWEST_GROUPS = 5
# The number of genes is chosen, within these limits, so that all pairs of samples take about so many multiplications.
_PRODUCTS, _GENES = 500_000_000, (64, 500)
_NEIGHBOURS = 20  # A sample's usual distance is that to its neighbour of this rank.
_TYPICAL = 200  # The typical distance is the median over this many samples.
_STRIP = 256  # This many samples at a time are compared with all others.
_ALIKE = 0.7  # The least correlation of near-copies.
# The limits of nearness: for any pair, for a stray pair, and for a pair in sparse or unadjusted values.
_NEAR, _NEARER, _VERY_NEAR = 0.35, 0.3, 0.1
# Copies are stray below this share of the samples, and a table is sparse below this share of detected genes.
_STRAY, _DENSE = 0.1, 0.7
_TIED = 0.3  # The covariates tie two samples together if their entry of the hat matrix reaches this.


def near_copies(study: Study) -> Iterator[Finding]:
    """Yield a warning if some samples are near-copies of others that are not declared to be of the same subject."""
    samples, genes = study.genes.shape
    if samples < _FEWEST_SAMPLES or genes < _FEWEST_GENES or 2 * study.basis.shape[1] > samples:
        return
    if study.has_warned("matrix_codes", "scale"):  # A few huge values would decide the distances.
        return
    one, other, nearness = _copies(study, int(np.clip(_PRODUCTS // samples**2, *_GENES)))
    kept = np.ones(len(one), bool) if study.subjects is None else study.subjects[one] != study.subjects[other]
    if kept.any() and len(np.union1d(one[kept], other[kept])) < _STRAY * samples:
        # A few stray pairs must be nearer, above all in a sparse table, whose samples can lack the same genes.
        kept &= nearness < _NEARER
        detected = (study.expression > np.fmin.reduce(study.expression, axis=1)[:, None]).sum(axis=0)
        if np.median(detected) < _DENSE * len(study.expression):
            kept &= (nearness < _VERY_NEAR) & (np.minimum(detected[one], detected[other]) >= _FEWEST_GENES)
    one, other = one[kept], other[kept]
    groups, copied = _joined(one, other, samples), np.union1d(one, other)
    if not len(copied) or groups.max() + 1 < _FEWEST_GROUPS:
        return
    sets = [study.samples[groups == group] for group in np.unique(groups[copied])[:3]]
    what = f"{len(copied):,} of {samples:,} samples are near-copies of others"
    if "subject" in study.cohort:
        what += ", which are of another subject."
        advice = "If they are mislabelled, remove them from the sample table. Otherwise give them the same subject."
    elif len(copied) < _STRAY * samples:
        what += ", as when one subject's sample was run twice. Each such pair counts double."
        advice = "Keep one sample of each set, by removing the others from the sample table, or declare subjects."
    else:
        what += ", as technical replicates are. They are tested as independent, so p-values can be too small."
        if name := _column_of(groups, study):
            advice = f"Give {option('subject', name)}, so that the copies count as one subject."
        else:
            advice = f"Add a column that gives the copies one subject, and name it with {option('subject')}."
        advice += " Or keep one sample of each set, or their mean."
        if study.subjects is None:
            study.allow_for(groups)
    yield Finding(study.matrix_name, what, advice, f"Alike are {'; and '.join(some(own) for own in sets)}.")


def _copies(study: Study, most: int) -> tuple[Array, Array, Array]:
    """Return the pairs of near-copies as `_pairs` does, judged on at most `most` genes.

    Pairs are sought after adjusting for the covariates, since replicates may differ by their batch. Very near pairs are
    also sought before adjusting, since a mislabelled copy has another sample's covariates.
    """
    basis, found = study.basis, [_pairs(study.genes[:, :: -(-study.genes.shape[1] // most)], _NEAR)]
    if basis.shape[1] > 1:
        plain = gene_residuals(study.expression[:: -(-len(study.expression) // min(most, 150))], basis[:, :1])
        found.append(_pairs(clipped(plain.unit[:, plain.tested].astype(np.float32), basis[:, :1]), _VERY_NEAR))
    one, other, nearness = map(np.concatenate, zip(*found, strict=True))
    # Two samples that the covariates tie to each other, as a covariate of pairs does, are alike by design.
    is_free = np.abs(np.einsum("ij,ij->i", basis[one, 1:], basis[other, 1:])) < _TIED
    return one[is_free], other[is_free], nearness[is_free]


def _pairs(values: Array, near: float) -> tuple[Array, Array, Array]:
    """Return the first members, the second members and the nearness of the pairs of near-copies in `values`.

    `values` is (samples, genes). A pair's nearness is its squared distance divided by the usual one, and must be below
    `near`. The usual distance is the least of three: that of each member to a more remote neighbour, and that of the
    typical sample to its own. So neither a crowd of similar samples nor two outliers count as copies.
    """
    samples, genes = values.shape
    if genes < _FEWEST_GENES:
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    squares, rank = np.square(values).sum(axis=1), max(2, min(_NEIGHBOURS, samples // 5))
    unit = values / np.sqrt(np.maximum(squares, 1e-30))[:, None]

    def correlations(rows: Array) -> Array:
        found = unit[rows] @ unit.T
        found[np.arange(len(rows)), rows] = -1
        return found

    def distances(rows: Array, found: Array) -> Array:
        return squares[rows, None] + squares - 2 * found * np.sqrt(squares[rows, None] * squares)

    every, usual, pairs = np.arange(samples), np.zeros(samples), [np.zeros((3, 0))]
    some_rows = every[:: -(-samples // _TYPICAL)]
    typical = np.median(np.partition(distances(some_rows, correlations(some_rows)), rank, axis=1)[:, rank])
    # With few genes, chance alone brings some pair of many samples close.
    by_chance = chdtri(genes, 1 - 0.01 / samples**2) / chdtri(genes, 1 - (rank + 1) / (samples + 1))
    near = min(near, 0.7 * by_chance)
    for strip in spans(samples, _STRIP):
        found = correlations(every[strip])
        alike = found.max(axis=1) > max(_ALIKE, 1 - 1.5 * near)
        rows, found = every[strip][alike], found[alike]
        apart = distances(rows, found)
        usual[rows] = np.minimum(np.partition(apart, rank, axis=1)[:, rank], typical)
        at, other = np.nonzero((found > _ALIKE) & (apart < near * usual[rows, None]))
        pairs.append(np.array([rows[at], other, apart[at, other]]))
    *members, gaps = np.hstack(pairs)
    first, second = np.array(members, int)
    nearness = np.maximum(gaps, 1e-12) / np.minimum(usual[first], usual[second])
    return first[nearness < near], second[nearness < near], nearness[nearness < near]


def _joined(one: Array, other: Array, samples: int) -> Array:
    """Return each sample's group, numbered from 0, such that the two members of each pair are in one group."""
    groups = np.arange(samples)
    while (groups[one] != groups[other]).any():
        np.minimum.at(groups, np.append(one, other), groups[np.append(other, one)])
    return np.unique(groups, return_inverse=True)[1]


def _column_of(groups: Array, study: Study) -> str:
    """Return the name of an unused column that divides the samples into just these groups, or "" if none does."""
    for column in study.unused:
        if column.kind != "date" and column.known.all() and column.is_whole:
            pairs = np.unique(column.groups * len(groups) + groups)
            if len(column.sizes) == groups.max() + 1 == len(pairs):
                return column.name
    return ""
