"""`check_calibration`: the user's own design on shuffled expression, where every finding is false."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from afdask.association.analysis import Analysis, analysis_of
from afdask.association.costs import Shape
from afdask.association.estimate import announce
from afdask.association.method import pooled_test
from afdask.association.result import settings_warnings
from afdask.association.settings import Settings
from afdask.cohort.assemble import assemble_cohort
from afdask.comparators.gene_groups import group_counts
from afdask.comparators.verdict import LEVELS, calibration_dataset
from afdask.errors import require_whole
from afdask.phenotypes.design import Design
from afdask.phenotypes.marginal.genes import MOST_MISSING
from afdask.runtime.compute import compute
from afdask.runtime.graphs import tasks
from afdask.runtime.progress import progress, silent
from afdask.schema import Array, require_cohort, text_array, variables
from afdask.storage.location import Where
from afdask.storage.scratch import Scratch, ScratchArray, ScratchObject

_ONE_TASK_VALUES = 2**23
_QUANTILES = 200


@dataclass(frozen=True)
class _Shuffled:
    """The results of one shuffle, for the combined test in row 0 and for each phenotype's marginal test after it.

    `rates` (1 + K, levels) holds the false-positive rates, and `quantiles` (1 + K, points) the sorted p-values at the
    `_quantile_ranks` of the tested `genes`.
    """

    rates: Array
    quantiles: Array
    genes: int


def check_calibration(
    cohort: xr.Dataset, shuffles: int = 20, *, store: Where | None = None, **keywords: Any
) -> xr.Dataset:
    """Run `associate` with the samples' expression shuffled against their phenotypes and covariates.

    A shuffle keeps the genes' distributions and correlations, and the phenotypes' ties to one another and to the
    covariates. It breaks the genes' ties to the covariates, so it cannot reveal confounding.

    The genes with the heaviest tails and the sparsest are also tried on their own, ten times for each shuffle. So is
    a second null, which flips the signs of each sample's residuals and so keeps its covariates and its variance.

    In a study of fewer than 20 samples or subjects, the phenotypes alone are shuffled, the true ones become covariates,
    and groups of genes are not tried.

    Parameters
    ----------
    cohort
        From `read_cohort`, `open_cohort` or `simulate`.
    shuffles
        At least 2. Correlated genes make each shuffle's rate noisy, so more give narrower intervals.
    store, **keywords
        As in `associate`, ``procedure="published"`` included.

    Returns
    -------
    xarray.Dataset
        ``rate``, ``rate_low`` and ``rate_high`` by level (0.05, 0.01, Bonferroni); the same as ``phenotype_rate``
        for each marginal test; ``shuffle_rate``; the points of a QQ plot; and ``group_rate``, with its bounds, by
        ``trial_null``, ``gene_group`` and ``group_level`` (0.05, 0.01, 0.001). The attribute ``verdict`` is
        "calibrated", "inflated", "conservative" or "inconclusive", and ``explanation`` says it in words, with
        what to try.

    Examples
    --------
    >>> import afdask
    >>> afdask.check_calibration(afdask.simulate("IA"), shuffles=3, refine=False)["shuffle_rate"].shape
    (3, 3)
    """
    require_cohort(cohort, "check_calibration")
    shuffles = require_whole("shuffles", shuffles, 2)
    settings = Settings.of(cohort, **keywords)
    design, shape = Design.of(cohort), Shape.of(cohort, settings)
    notices = settings_warnings(settings, max(shape.genes, 1))
    expression = cohort["expression"].transpose("gene", "sample").data
    announce(shape, settings, shuffles)
    with analysis_of(cohort, settings, store) as analysis:
        scratch, fingerprint = analysis.scratch, analysis.marginal.fingerprint
        with analysis.nested() as inner:
            groups = group_counts(inner, shuffles) if settings.scheme.tries_groups else None
        cohort_attrs = {"max_missing": cohort.attrs.get("max_missing", MOST_MISSING)}
        # A small shuffle is one task, and all run side by side. Large ones need their own graphs, and take turns.
        if shape.is_one_run and expression.size <= _ONE_TASK_VALUES:
            common = scratch.put(np.asarray(expression)), scratch.put_object(design), cohort_attrs, settings
            found = compute(
                "Shuffles", tasks("Shuffles", _in_one_task, [(*common, number) for number in range(shuffles)])
            )
        else:
            found = []
            with progress("Shuffles", shuffles) as advance, silent():
                for number in range(shuffles):
                    with scratch.nested() as inner_scratch:
                        found.append(_run_shuffle(inner_scratch, expression, design, cohort_attrs, settings, number))
                    advance()
    quantiles = np.median([each.quantiles for each in found], axis=0)
    rates, options = np.array([each.rates for each in found]), cohort.attrs | settings.attributes()
    dataset = calibration_dataset(rates, design.names, _expected(found[0].genes), quantiles, groups, options)
    made = {"shuffles": shuffles, "genes": found[0].genes, "fingerprint": fingerprint}
    return dataset.assign_attrs(**settings.attributes(), **made, notices=notices)


def shuffle_random(seed: int, number: int) -> np.random.Generator:
    """Return the random generator of the shuffle that has this `number`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, 2, number)))


def _in_one_task(
    expression: ScratchArray,
    design: ScratchObject[Design],
    cohort_attrs: dict[str, Any],
    settings: Settings,
    number: int,
) -> _Shuffled:
    """Run one shuffle inside a task, in memory."""
    return _run_shuffle(Scratch(), expression.get(), design.get(), cohort_attrs, settings, number)


def _run_shuffle(
    scratch: Scratch, expression: Any, design: Design, cohort_attrs: dict[str, Any], settings: Settings, number: int
) -> _Shuffled:
    """Shuffle the design, test the `expression` (g, n) against it, and return the false-positive rates."""
    shuffled = settings.scheme.shuffled(design, shuffle_random(settings.seed, number))
    cohort = assemble_cohort(
        expression,
        genes=range(1, len(expression) + 1),
        samples=range(1, len(design.values) + 1),
        phenotypes=design.names,
        types=[family.name for family in shuffled.families],
        values=shuffled.values,
        events=shuffled.events,
        entries=shuffled.entries,
        covariates=shuffled.covariates,
        covariate_names=map(str, range(shuffled.covariates.shape[1])),
    ).assign_attrs(cohort_attrs)
    if design.subjects is not None:
        cohort = cohort.assign(variables(subject=text_array(design.subjects)))
    analysis = Analysis(scratch, cohort, replace(settings, seed=settings.seed + 1 + number))
    pvalues = np.sort(np.vstack([pooled_test(analysis, settings.method).pvalue, np.exp(-analysis.marginal_evidence)]))
    genes = pvalues.shape[1]
    rates = [(pvalues < level).mean(axis=1) for level in LEVELS[:2]] + [pvalues[:, 0] < LEVELS[2] / genes]
    return _Shuffled(np.transpose(rates), pvalues[:, _quantile_ranks(genes) - 1], genes)


def _quantile_ranks(genes: int) -> Array:
    """Return the ranks, from 1 and evenly spaced in their logs, of the p-values that the QQ plot shows."""
    return np.rint(np.geomspace(1, genes, _QUANTILES)).astype(np.int64)


def _expected(genes: int) -> Array:
    """Return the medians of the uniform order statistics that the QQ plot sets against the shuffles' medians."""
    return (_quantile_ranks(genes) - 1 / 3) / (genes + 1 / 3)
