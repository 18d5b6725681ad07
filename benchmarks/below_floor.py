"""`log10_pvalue` beside a long permutation run: python -m benchmarks.below_floor DATA [BILLIONS OF NULL ROWS]

Only genes at the floor have an estimate. It is capped at that floor, which a gene may have reached by luck.
"""

import sys
from itertools import pairwise

import numpy as np
import xarray as xr

import afdask
from afdask.association.analysis import analysis_of
from afdask.association.method import observed_rows
from afdask.association.refinement import tail_counts
from afdask.association.settings import Settings
from afdask.association.tail import SubsetFloors, Tail
from afdask.nulls.null import NullBatch
from afdask.runtime.compute import compute
from afdask.runtime.graphs import task
from afdask.schema import Array
from afdask.subsets.counts import first_has_ties, floors_at, histograms
from benchmarks.cohorts import real_cohort
from benchmarks.tables import heading

_FIRST_ROWS, _DEPTH = 4_000_000, 60


def long_run(cohort: xr.Dataset, genes: Array, rows: float) -> Array:
    """AFp's p-values of these strong genes in a null of so many rows, or 0 at its floor. Only its tail is kept."""
    settings = Settings.of(cohort, permutations=_FIRST_ROWS // cohort.sizes["gene"], seed=1)
    with analysis_of(cohort, settings, None) as analysis:
        null, scratch, draws = analysis.null, analysis.scratch, int(rows / analysis.null.tiling.genes)
        filled = histograms(NullBatch([null], 1, null.tiling, settings.chunk_sizes), settings.subsets)
        floors, ties = compute("Null", [floors_at(filled, np.array([_DEPTH])), task("Ties", first_has_ties, filled[0])])
        cutoff = SubsetFloors(settings.subsets, scratch.put(floors[:, 0]))
        tail = Tail(analysis, cutoff)
        kept = task(
            "Tail",
            scratch.put,
            task("Tail", np.hstack, tail.stored() + tail.drawn(range(settings.permutations, draws))),
        )
        observed = scratch.put(observed_rows(settings, analysis.marginal_evidence[:, genes], ties))
        (found,) = compute("Refining", [tail_counts(cutoff, kept, observed, _DEPTH * draws // settings.permutations)])
    assert found.genes.max() < found.depth, "A gene is too weak for the tail that was kept."
    return (1 + found.extreme(found.genes)) / (draws * null.tiling.genes + 1) * (found.genes > 0)


def main(data: str, billions: str = "12") -> None:
    heading(
        "Cohort", "Long run's p-value", "Genes", "Estimate over it: median", "Least", "Most", "Within 2 ×", "Uncapped"
    )
    for name in ("mouse-liver", "lung"):
        cohort = real_cohort(data, name).compute()
        result = afdask.associate(cohort)
        floor = result["at_floor"].values
        pvalue, estimate = long_run(cohort, floor, 1e9 * float(billions)), 10 ** result["log10_pvalue"].values[floor]
        is_capped = np.isclose(estimate, result["pvalue"].values[floor], atol=0)
        for high, low in pairwise((1e-4, 1e-6, 1e-7, 1e-8)):
            band = (low <= pvalue) & (pvalue < high)
            ratios = estimate[band] / pvalue[band]
            close = np.abs(np.log2(ratios)) <= 1
            shares = f"{close.sum()} | {close[~is_capped[band]].sum()} of {np.sum(~is_capped[band])}"
            figures = " | ".join(f"{each:.2f}" for each in np.quantile(ratios, [0.5, 0, 1]))
            print(f"| {name} | {low:.0e} to {high:.0e} | {len(ratios)} | {figures} | {shares} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
