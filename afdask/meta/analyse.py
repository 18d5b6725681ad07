"""`meta_analyse`: the tests of several cohorts together, from their z-scores alone."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from afdask.association.costs import Shape
from afdask.association.outcome import Outcome
from afdask.association.result import result_dataset
from afdask.association.settings import Settings
from afdask.errors import counted, notify, require_whole
from afdask.meta.cohorts import matched_cohorts
from afdask.meta.testing import ROWS_PER_DRAW, Share, tested_share
from afdask.meta.weighting import Weighting
from afdask.modules.bootstrap import require_replicates, with_replicates
from afdask.modules.replicate import Replicate
from afdask.runtime.compute import compute
from afdask.runtime.graphs import tasks
from afdask.runtime.schedulers import cores
from afdask.runtime.workspace import workspace
from afdask.schema import Array, variables
from afdask.storage.chunks import spans
from afdask.storage.location import Where
from afdask.storage.scratch import Scratch

# A task draws and sorts a whole null, so it needs enough genes to repay that. It holds at most so many z-scores.
_FEWEST_GENES, _MOST_GENES, _MOST_VALUES = 2**14, 2**17, 2**22
# Beyond so many phenotypes or rows, the null is too much for one task, and each share takes all the workers in turn.
_PHENOTYPES_IN_A_TASK, _ROWS_IN_A_TASK = 8, 2**21
_TASK_BYTES = 400_000_000


def meta_analyse(
    cohorts: Any,
    method: str = "afp",
    permutations: int = 100,
    seed: int = 0,
    *,
    replicates: int = 50,
    refine: bool = True,
    weight_cutoff: float = 0.1,
    alpha: float = 0.05,
    correction: str = "bh",
    search: str = "auto",
    store: Where | None = None,
) -> xr.Dataset:
    """Test each gene against all the phenotypes in several independent cohorts, without any of their samples.

    Parameters
    ----------
    cohorts
        A list, or a dict that names them. Each is a result of `associate` or `run`, a run's folder, its
        ``scores.parquet``, what `read_scores` returns, or a table of z-scores. They are matched by the names of their
        genes and phenotypes, and must not share samples.
    permutations
        The size of the null, in draws of 20,000 rows. It need not grow with the number of genes.
    replicates
        How many times noise is added to the z-scores, to see how stable the weights are. Modules need them.
    refine
        Estimate the smallest p-values by importance sampling. Otherwise they stop at the floor of the null.
    method, seed, weight_cutoff, alpha, correction, search
        As in `associate`.
    store
        A folder or URL for scratch that all workers see; by default a temporary folder.

    Returns
    -------
    xarray.Dataset
        A result over the genes of any cohort, with ``zscore``, ``cohort_zscore`` and ``heterogeneity_pvalue`` in
        the place of effects. It is ready for `find_modules`.

    Examples
    --------
    >>> import afdask
    >>> results = [afdask.associate(afdask.simulate("IA", seed=seed), refine=False) for seed in (1, 2)]
    >>> afdask.meta_analyse(results, permutations=10, replicates=0)["cohort_zscore"].dims
    ('cohort', 'gene', 'phenotype')
    """
    keywords = {name: value for name, value in locals().items() if name not in ("cohorts", "replicates", "store")}
    meta_settings(xr.Dataset(coords={"phenotype": [0]}), replicates, keywords)  # Before any file is read.
    matched = matched_cohorts(cohorts)
    return analysed(matched, meta_settings(matched, replicates, keywords), replicates, store)


def meta_settings(matched: xr.Dataset, replicates: int, keywords: dict[str, Any]) -> Settings:
    """Check the `keywords` of `meta_analyse` for these cohorts."""
    require_whole("permutations", keywords["permutations"], 1)
    labels = matched[[axis for axis in ("gene", "phenotype") if axis in matched.dims]]
    settings = Settings.of(labels, **keywords, null="gaussian", robust=False)
    require_replicates("replicates", replicates, 0, Shape.of(labels, settings))
    return settings


def analysed(matched: xr.Dataset, settings: Settings, replicates: int, store: Where | None) -> xr.Dataset:
    """Return the meta-analysis of the cohorts that `matched_cohorts` has set side by side."""
    given = matched["cohort_zscore"].values
    weighting = Weighting(np.nan_to_num(matched["cohort_samples"].values, nan=1), matched["cohort_correlation"].values)
    found, notices = _tested(given, weighting, settings, replicates, store)
    zscore, logs, patterns = found["zscore"], found["log10_pvalue"], found["pattern"]
    pvalue = np.maximum(10**logs, np.finfo(np.float64).tiny)
    outcome = Outcome(pvalue, found["statistic"], found["at_floor"], None, settings.permutations, 0.0)
    direction = (zscore > 0).astype(np.int8) - (zscore < 0)
    coords = {axis: matched[axis].variable for axis in ("gene", "phenotype")}
    result = result_dataset(outcome, found["weight"], found["evidence"].T, direction.T, settings, coords)
    result["marginal_pvalue"].values[np.isnan(zscore)] = np.nan
    added = variables(
        log10_pvalue=logs,
        zscore=zscore,
        heterogeneity_pvalue=found["heterogeneity_pvalue"],
        zscore_correlation=weighting.correlation(weighting.samples > 0),
    )
    attrs = matched.attrs | {"floor_estimated": int(settings.refine), "notices": matched.attrs["notices"] + notices}
    result = matched.assign(result.data_vars.variables).assign(added).assign_attrs(result.attrs | attrs)
    return with_replicates(result, [Replicate(each, 0) for each in patterns.swapaxes(0, 1)]) if replicates else result


def _tested(
    given: Array, weighting: Weighting, settings: Settings, replicates: int, store: Where | None
) -> tuple[dict[str, Array], list[str]]:
    """Test all the genes, given the cohorts' z-scores (cohorts, genes, K).

    Return the arrays that `tested_share` gives, joined over the shares, and a list of notices.
    """
    (cohorts, genes, phenotypes), rows = given.shape, settings.permutations * ROWS_PER_DRAW
    coverage = ~np.isnan(given)
    strata, stratum_of_gene = weighting.strata(coverage)
    fits_a_task = phenotypes <= _PHENOTYPES_IN_A_TASK and rows <= _ROWS_IN_A_TASK
    size = min(max(_FEWEST_GENES, math.ceil(genes / cores())), _MOST_GENES) if fits_a_task else genes
    size = min(size, _MOST_VALUES // (cohorts * phenotypes))
    positions: list[Array] = []  # For each share, where its genes are among all the genes.
    found: dict[str, Array] = {}

    def shares(scratch: Scratch) -> Iterator[Share]:
        for number, stratum in enumerate(strata):
            members = np.flatnonzero(stratum_of_gene == number)
            for span in spans(len(members), size):
                positions.append(members[span])
                yield Share(stratum, number, span.start, scratch.put(given.take(members[span], axis=1)))

    def receive(number: int, arrays: dict[str, Array]) -> None:
        while arrays:  # Emptied, since the graph's results are kept until it ends.
            name, values = arrays.popitem()
            if name not in found:  # A replicate's patterns lie together, as the result has them.
                found[name] = np.empty(
                    (genes, *values.shape[1:]), values.dtype, order="F" if name == "pattern" else "C"
                )
            found[name][positions[number]] = values

    null_bytes = 0 if fits_a_task else 8 * phenotypes * rows
    with workspace(store, given.nbytes + null_bytes, _TASK_BYTES) as scratch:
        if fits_a_task:
            jobs = [(Scratch(), settings, weighting, share, replicates) for share in shares(scratch)]
            compute("Meta-analysis", tasks("Meta-analysis", tested_share, jobs), receive)
        else:
            for number, share in enumerate(shares(scratch)):
                receive(number, tested_share(scratch, settings, weighting, share, replicates))
    widths = np.array([len(stratum.phenotypes) for stratum in strata])
    if not (rare := int((coverage.any(axis=0).sum(axis=1) < widths[stratum_of_gene]).sum())):
        return found, []
    return found, [
        notify(f"The p-values of {counted(rare, 'gene')} that lack a rare set of phenotypes are conservative.")
    ]
