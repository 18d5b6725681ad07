"""Check for a pattern that nearly all genes follow and a phenotype is correlated with, such as an unrecorded batch."""

from collections.abc import Iterator

import numpy as np

from afdask.checks.faults.unused_columns import FEWEST_FINDINGS, suspect_columns
from afdask.checks.findings import NOTICE, WARNING, Finding
from afdask.checks.study import Outcome, Study
from afdask.errors import counted
from afdask.factors.rule import broad_factors, count_above_noise
from afdask.schema import Array

_FEWEST_GENES, _FEWEST_DEGREES = 20, 12
# The first components are screened for breadth, and at most the second number are rotated.
_LEADING, _COMPONENTS = 8, 24
# The components come from subspace iteration, with this many vectors and rounds.
_WIDTH, _ROUNDS = 30, 3
_LEVEL = 0.01
# At most this share of the genes may be indifferent to a factor. A strong finding, or a module, leaves more alone.
_MOST_INDIFFERENT = 0.42
_MARGIN = 1.15  # Divided by the root of the number of genes, this is added to the estimate of that share.
_NULL_MEDIAN = 0.455  # The median of χ² with one degree of freedom.
# These faults leave a broad pattern too.
_CAUSES = ("matrix_codes", "scale", "sample_names", "far_values", "covariate_shapes", "unadjusted_batches")
# `add_factors` needs a breadth of 0.3, which a sample of the genes can reach where all the genes do not.
_SURELY_BROAD = 0.38


def hidden_factor(study: Study) -> Iterator[Finding]:
    """Yield a finding if adjusting for the broad hidden factors would remove many of a phenotype's findings."""
    degrees, genes = len(study.rows) - study.basis.shape[1], study.genes.shape[1]
    if "factor" in study.cohort.dims or genes < _FEWEST_GENES or degrees < _FEWEST_DEGREES:
        return
    explained = {each.phenotype for each in study.explanations if each.is_suspect}
    outcomes = [outcome for outcome in study.outcomes if outcome.name not in explained]
    if study.has_warned(*_CAUSES) or not any(map(_has_findings, outcomes)):
        return
    axes, products = _components(study.genes, degrees)
    # The rotation is slow, and finds nothing broad unless some component is nearly so.
    if not (_indifferent(study, axes[:, :_LEADING]) < 1.4 * _MOST_INDIFFERENT).any():
        return
    factors = broad_factors(axes, products, degrees)
    if _is_named(study, factors.scores).any():
        return
    is_general = _indifferent(study, factors.scores) < _MOST_INDIFFERENT
    scores = factors.scores[:, is_general]
    tied = list(filter(None, (_effect_of_adjusting(outcome, scores, len(study.outcomes)) for outcome in outcomes)))
    if not tied:
        return
    lost, without, correlation, name = max(tied)
    is_sure = factors.breadth[is_general].max() >= _SURELY_BROAD
    caveat = "" if is_sure else ", which may find it too narrow to be one"
    yield Finding(
        study.matrix_name,
        f'nearly all genes follow a hidden factor, which has a correlation of {correlation:.2f} with "{name}". '
        f"Adjusting for it removes {lost:,} of that phenotype's {counted(without, 'finding')} among {genes:,} genes.",
        f"If it is an unrecorded batch, adjust for it with afdask.add_factors (--hidden-factors){caveat}. "
        "If it is biology, as when the phenotype itself moves most genes, leave it: adjusting hides real findings.",
        severity=WARNING if is_sure else NOTICE,
    )


def _has_findings(outcome: Outcome) -> bool:
    return bool(outcome.genes.findings(outcome.residual[:, None]).sum() >= FEWEST_FINDINGS)


def _components(genes: Array, degrees: int) -> tuple[Array, Array]:
    """Return the principal axes (samples, k) above the noise, and the genes' products (genes, k) with them."""
    axes = np.random.default_rng(0).standard_normal((len(genes), min(_WIDTH, degrees)), np.float32)
    for _ in range(_ROUNDS):
        axes = np.linalg.qr(genes @ (genes.T @ axes))[0]
    products = (genes.T @ axes).astype(np.float64)
    squares, turn = np.linalg.eigh(products.T @ products)
    count = count_above_noise(squares * degrees / len(products), degrees, len(products))
    turn = turn[:, ::-1][:, : min(count, _COMPONENTS)]
    return axes @ turn, products @ turn


def _indifferent(study: Study, scores: Array) -> Array:
    """Return, for each column of scores, an upper estimate of the share of genes that do not follow it.

    That is twice the share whose t is below the null's median (Storey's estimate), plus a margin for chance. The
    phenotypes are taken out first, so that their own effects do not count.
    """
    given = study.beyond_phenotypes
    odds = np.reshape([given.odds(given.directions(own[:, None])) for own in scores.T], (-1, study.genes.shape[1]))
    below = np.mean(odds * given.degrees < _NULL_MEDIAN, axis=1)
    return 2 * below + _MARGIN / np.sqrt(odds.shape[1])


def _is_named(study: Study, scores: Array) -> Array:
    """Mark the factors of which a suspect unused column explains a quarter, since that column has its own warning."""
    shares = [np.zeros(scores.shape[1])]
    for columns in suspect_columns(study):
        along = study.outcomes[0].genes.directions(columns).T @ scores
        shares.append(np.square(along).sum(axis=0) / np.square(scores).sum(axis=0))
    return np.max(shares, axis=0) > 0.25


def _effect_of_adjusting(outcome: Outcome, scores: Array, phenotypes: int) -> tuple[int, int, float, str] | None:
    """Return what adjusting for the factors' `scores` does to a phenotype, or None if it changes little.

    The tuple holds the number of findings lost, the number before, the phenotype's multiple correlation with the
    factors, and its name. `phenotypes` is the number of phenotypes, for Bonferroni's correction.
    """
    model = outcome.genes
    directions = model.directions(scores)
    if not outcome.regression.pvalues(directions)[0] < _LEVEL / phenotypes:
        return None
    found, adjusted = model.findings(outcome.residual[:, None]), model.extended(directions)
    lost = int(np.sum(found & ~adjusted.findings(adjusted.directions(outcome.residual[:, None]))))
    if lost < max(FEWEST_FINDINGS, found.sum() / 5):
        return None
    return lost, int(found.sum()), float(np.linalg.norm(outcome.residual @ directions)), outcome.name
