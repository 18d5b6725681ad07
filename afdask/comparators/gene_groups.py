"""False-positive rates in the groups of genes that a pooled null serves worst, which a mean over all would hide.

A few genes of each group are tested many times against each of two nulls, and ranked in the cohort's own pooled null.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from afdask.association.analysis import Analysis, GivenEvidence
from afdask.association.method import pooled_test
from afdask.association.settings import Settings
from afdask.nulls.null import Null
from afdask.nulls.scheme import stream_key
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis, residualise
from afdask.phenotypes.fitting.fits import fit_phenotypes
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.phenotypes.marginal.tests import MarginalTests, Table, join_tables, take_genes
from afdask.runtime.compute import compute
from afdask.runtime.graphs import tasks
from afdask.runtime.workspace import chunks_of, opened
from afdask.schema import Array
from afdask.storage.chunks import block_genes
from afdask.storage.scratch import ScratchArray, ScratchObject

GROUP_LEVELS = (0.05, 0.01, 0.001)
# "shuffled" gives each sample another's expression. "flipped" changes the signs of its own residuals at random, so
# that it keeps its covariates and its variance.
TRIAL_NULLS = ("shuffled", "flipped")
_TRIALS_PER_SHUFFLE = 10
# Genes take turns among this many draws, so that correlated genes do not all fail together.
_DRAWS_PER_TRIAL = 25
# A group is this share of the genes. The genes tried from it are limited in number, and in values of expression.
_GROUP_SHARE = 0.02
_FEWEST_GENES, _MOST_GENES = 5, 150
_MOST_VALUES = 2**22
# A gene counts as sparse only if at least this share of its values are tied.
_LEAST_TIES = 0.2
# The trials are ranked in a null of at most _NULL_GENES genes. It has as many rows as the cohort's null, or _NULL_SUMS
# subset sums if that is more, but at most _MORE_DRAWS times as many draws.
_NULL_GENES, _NULL_SUMS, _MORE_DRAWS = 500, 2**25, 20


@dataclass(frozen=True)
class GroupCounts:
    """The false positives in each of the named `groups` of genes.

    - `below` (shuffles, nulls, groups, levels) counts the p-values below each level.
    - `tests` (shuffles, nulls, groups) counts all the p-values.
    - `pairing` (nulls, groups, levels) is the part of a rate's variance that more shuffles would not reduce.
    """

    groups: list[str]
    below: Array
    tests: Array
    pairing: Array | float = 0.0


@dataclass(frozen=True)
class _Trials:
    """What the trials need: the cohort's design and tests, and the genes chosen from the groups.

    `residuals` (g, n) holds the genes' residuals on the covariates, and `noise` (g, n) their residuals on the
    phenotypes as well. The first `typical` genes stand for the cohort as a whole.
    """

    design: Design
    tests: MarginalTests
    residuals: Array
    noise: Array
    typical: int


def group_counts(analysis: Analysis, shuffles: int) -> GroupCounts:
    """Test the genes of each group against both trial nulls, and return the counts of small p-values."""
    scratch, settings, marginal = analysis.scratch, analysis.settings, analysis.marginal
    expression, tests = analysis.cohort["expression"].transpose("gene", "sample").data, marginal.genes.tests
    tails, ties = _tails_and_ties(analysis, expression)
    groups, by_tails = _groups(tails, ties, expression.shape[1]), np.argsort(tails)
    chosen = marginal.genes.positions[np.concatenate(list(groups.values()))]
    distinct, place = np.unique(chosen, return_inverse=True)
    residuals = gene_residuals(np.asarray(expression[distinct])[place], tests.basis, 1.0).unit
    noise = _without_signal(residuals, marginal.design, tests)
    trials = _Trials(marginal.design, tests, residuals.T, noise.T, len(groups["all genes"]))

    shared = scratch.put_object(trials)
    lazy = tasks("Trials of gene groups", _run_trials, [(shared, settings, number) for number in range(shuffles)])
    evidence = np.stack(compute("Trials of gene groups", lazy), axis=1)  # (K, shuffles, nulls, trials, genes)
    tested = ~np.isnan(evidence[0])
    pvalue = np.ones(tested.shape)
    given = GivenEvidence(
        scratch, replace(settings, refine=False), evidence[:, tested], _steady_null(analysis, by_tails)
    )
    pvalue[tested] = pooled_test(given, settings.method).pvalue
    return _count_by_group(groups, pvalue, tested)


def _count_by_group(groups: dict[str, Array], pvalue: Array, tested: Array) -> GroupCounts:
    """Return the groups' counts, from arrays (shuffles, nulls, trials, genes) that list the genes group by group."""
    starts = np.cumsum([0, *map(len, groups.values())])[:-1]
    below, tried = (pvalue[..., None] < GROUP_LEVELS).sum(axis=2), tested.sum(axis=2)
    pairing = np.zeros((len(TRIAL_NULLS), len(groups), len(GROUP_LEVELS)))
    flipped = TRIAL_NULLS.index("flipped")
    for group, (start, members) in enumerate(zip(starts, groups.values(), strict=True)):
        genes = slice(start, start + len(members))
        pairing[flipped, group] = _pairing_variance(below[:, flipped, genes].sum(0), tried[:, flipped, genes].sum(0))
    below, tried = np.add.reduceat(below, starts, axis=2), np.add.reduceat(tried, starts, axis=2)
    return GroupCounts(list(groups), below, tried, pairing)


def _pairing_variance(below: Array, tests: Array) -> Array:
    """Return the variance (levels,) that a group's rates owe to the choice of its genes.

    `below` (genes, levels) counts each gene's small p-values, out of its `tests` (genes,). Flips never move a gene's
    largest values. If these fall on extreme phenotypes by chance, the gene fails in every shuffle, although its test is
    right. So the genes are treated as a random sample, with a variance beyond the binomial noise of their counts.
    """
    total = max(int(tests.sum()), 1)
    departures = below - tests[:, None] * below.sum(axis=0) / total
    between = np.square(departures).sum(axis=0) * len(tests) / max(len(tests) - 1, 1)
    return np.maximum(between - below.sum(axis=0), 0) / total**2


def _steady_null(analysis: Analysis, by_tails: Array) -> Null:
    """Return a pooled null with more draws of fewer genes, evenly spaced in the order `by_tails`.

    If the genes are correlated, a null with few draws is itself too noisy to judge the trials by.
    """
    scratch, settings, genes = analysis.scratch, analysis.settings, analysis.marginal.genes
    if not settings.scheme.is_endless:
        return analysis.null
    step = -(-len(by_tails) // _NULL_GENES)
    some = np.sort(by_tails[step // 2 :: step])
    rows = max(len(by_tails) * settings.permutations, _NULL_SUMS // len(settings.subsets))
    draws = min(_MORE_DRAWS * settings.permutations, rows // len(some))
    fewer = replace(genes, positions=genes.positions[some], table=take_genes(genes.table, some))
    source = settings.scheme.source(scratch, fewer, stream_key(settings.seed))
    return Null.of(scratch, source, draws, settings.chunk_sizes, settings.subsets.arrange)


def _tails_and_ties(analysis: Analysis, expression: Any) -> Array:
    """Return the `_block_tails_and_ties` (2, g) of all the tested genes."""
    genes, samples = expression.shape
    with analysis.scratch.nested() as scratch:
        blocks = chunks_of(scratch, expression, (min(block_genes(samples), genes), samples))
        basis = scratch.put(analysis.marginal.genes.tests.basis)
        lazy = tasks("Gene shapes", _block_tails_and_ties, [(basis, block) for block in blocks.values()])
        described = np.hstack(compute("Genes' shapes", lazy))
    return described[:, analysis.marginal.genes.positions]


def _groups(tails: Array, ties: Array, samples: int) -> dict[str, Array]:
    """Return each group's genes, as positions among the tested genes. A large group is thinned evenly."""
    size = max(_FEWEST_GENES, round(_GROUP_SHARE * len(tails)))
    sparsest = np.argsort(-ties, kind="stable")[:size]
    groups = {
        "all genes": np.arange(len(tails)),
        "heaviest tails": np.argsort(-tails, kind="stable")[:size],
        "sparsest": sparsest[ties[sparsest] >= _LEAST_TIES],
    }
    most = max(_FEWEST_GENES, min(_MOST_GENES, _MOST_VALUES // samples))
    return {name: members[:: -(-len(members) // most)] for name, members in groups.items() if len(members)}


def _block_tails_and_ties(basis: ScratchArray, item: Any) -> Array:
    """Return two measures (2, g) of each gene in a block of expression.

    Row 0 is the kurtosis of the gene's residual, divided by n. Row 1 is the share of its values that are tied at its
    minimum or at its median, whichever is larger.
    """
    expression = np.asarray(opened(item), dtype=np.float64)
    ordered = np.sort(expression, axis=1)
    lowest, middle = ((ordered == ordered[:, [at]]).mean(axis=1) for at in (0, ordered.shape[1] // 2))
    unit = gene_residuals(expression, basis.get(), 1.0).unit
    return np.stack([np.square(np.square(unit)).sum(axis=0), np.maximum(lowest, middle)])


def _without_signal(residuals: Array, design: Design, tests: MarginalTests) -> Array:
    """Return the genes' `residuals` (n, g) with the phenotypes regressed out, corrected for leverage.

    A gene that follows a phenotype is large where the phenotype is large, and would stay so with its signs flipped.
    """
    samples = len(residuals)
    phenotypes = np.zeros((samples, len(design.names)))
    for column, fit in zip(phenotypes.T, fit_phenotypes(design), strict=True):
        column[fit.samples] = fit.residual / np.linalg.norm(fit.residual)
    leading = np.linalg.svd(phenotypes, full_matrices=False)[0][:, : max(1, (samples - tests.basis.shape[1]) // 4)]
    basis = covariate_basis(np.hstack([design.covariates, leading]))
    return residualise(residuals, basis) / np.sqrt(np.maximum(1 - np.square(basis).sum(axis=1), 0.05))[:, None]


def _run_trials(shared: ScratchObject[_Trials], settings: Settings, number: int) -> Array:
    """Return the evidence (K, nulls, trials, genes) of one shuffle's trials, with NaN where a gene is not tested."""
    trials, scheme, procedure = shared.get(), settings.scheme, settings.procedure
    random = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(0, 3, number)))
    shape = len(trials.design.names), len(TRIAL_NULLS), _TRIALS_PER_SHUFFLE, len(trials.noise)
    evidence, tested = np.full(shape, np.nan), np.zeros(shape[1:], dtype=bool)
    tables: list[list[Table]] = [[] for _ in TRIAL_NULLS]

    turns = np.arange(len(trials.noise)) % _DRAWS_PER_TRIAL
    for trial in range(_TRIALS_PER_SHUFFLE):
        orders, signs = (
            np.array([draw(trials.design, random) for _ in range(_DRAWS_PER_TRIAL)])[turns]
            for draw in (scheme.shuffle, scheme.signs)
        )
        for null, expression in enumerate((np.take_along_axis(trials.residuals, orders, axis=1), trials.noise * signs)):
            genes = gene_residuals(expression, trials.tests.basis)
            unit, left_out = procedure.tested_genes(genes.unit, trials.tests.basis)
            tested[null, trial] = genes.tested & ~np.isin(np.arange(len(expression)), list(left_out))
            tables[null].append(take_genes(procedure.test(trials.tests, unit), tested[null, trial]))
    # As in the real tests, the unusual genes borrow from the cohort's typical ones, and not from one another.
    for null, own in enumerate(tested):
        if own.any():
            typical = np.nonzero(own)[1] < trials.typical
            evidence[:, null, own] = trials.tests.pooled(join_tables(tables[null]), typical)["evidence"]
    return evidence
