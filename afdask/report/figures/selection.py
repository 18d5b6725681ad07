"""Choose the genes, samples and phenotypes that the figures draw, since a figure has no room for them all."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from afdask.modules.agreement import agreement_of
from afdask.modules.expression import Request, positions_in, summaries
from afdask.modules.scores import evenly
from afdask.report.tables import has_estimates, log10_pvalues, ranking
from afdask.schema import Array, variables

MOST_GENES = 700
MOST_SAMPLES = 600
MOST_LEVELS = 8  # A discrete phenotype with more is drawn as a continuous one.
MOST_DOTS = 1_500
FEW_PHENOTYPES = 16  # Up to this many are always drawn.
_STRONGEST, _STRONGEST_OF_A_MODULE, _MODULES = 300, 10, 20
_QQ_STEP = 0.002  # In units of −log10 p, and far smaller than a dot.
_BINS = 20


def drawn_genes(result: xr.Dataset, *, scattered: bool) -> tuple[Array, int]:
    """Return the positions of the genes to draw, from the top down, and how many genes they stand for.

    Genes are ordered by module, cluster and p-value. If `scattered` is true or there is no module, the significant
    genes in no module follow, ordered by signed pattern. Beyond `MOST_GENES`, each cluster is thinned evenly.
    """
    nothing = np.zeros(result.sizes["gene"], np.int32)
    module, cluster = (result[name].values if name in result else nothing for name in ("module", "cluster"))
    rows = ranking(result, result["significant"].values & ((module > 0) | scattered | ~module.any()))
    module, cluster = module[rows], cluster[rows]
    scattered_patterns = result["signed_weight"].values[rows].T * (module == 0)
    order = np.lexsort((*scattered_patterns, cluster, module, module == 0))
    share = min(1.0, MOST_GENES / max(1, rows.size))
    groups = np.split(rows[order], np.flatnonzero(np.diff(cluster[order])) + 1)
    return np.concatenate([evenly(group, math.ceil(share * group.size)) for group in groups]), rows.size


def drawn_comembership(result: xr.Dataset) -> Array:
    """Return the co-membership matrix of the genes that its figure draws."""
    agreement = agreement_of(result, drawn_genes(result, scattered=True)[0])
    return agreement.block(agreement)


def drawn_pvalues(result: xr.Dataset, order: Array) -> xr.Dataset:
    """Return the counts of the p-value histogram, and the points of the Q-Q plot that other points do not cover.

    `order` is the `ranking` of all genes.
    """
    expected, observed = -np.log10((np.arange(order.size) + 0.5) / order.size), -log10_pvalues(result)[order]
    # Both fall with the rank, so points that would cover each other are neighbours with nearly one sum.
    apart = np.diff(np.floor((expected + observed) / _QQ_STEP), prepend=np.inf) != 0
    apart[:MOST_DOTS] = True
    points = {"expected": expected[apart], "observed": observed[apart]}
    points |= {name: result[name].values[order[apart]] for name in ("significant", "at_floor")}
    drawn = xr.Dataset({name: ("point", values) for name, values in points.items()})
    drawn["counts"] = "bin", np.histogram(result["pvalue"].values, _BINS, (0, 1))[0]
    return drawn.assign_attrs(result.attrs, genes=order.size, floor_estimated=has_estimates(result))


def strongest_genes(result: xr.Dataset) -> Array:
    """Return the positions of the genes whose samples the report shows: the strongest overall and in each module."""
    module = result["module"].values if "module" in result else np.zeros(result.sizes["gene"])
    order = ranking(result, module > 0)
    firsts = [order[module[order] == number + 1][:_STRONGEST_OF_A_MODULE] for number in range(_MODULES)]
    return np.unique(np.concatenate([ranking(result, most=_STRONGEST), *firsts]))


def drawn_phenotypes(result: xr.Dataset, most: int) -> Array:
    """Return the positions of the phenotypes to draw.

    All are drawn if they are few. Otherwise the modules take turns to name the phenotype for which they have the most
    evidence, until `most` are named.
    """
    count, significant = result.sizes["phenotype"], result["significant"].values
    if count <= max(most, FEW_PHENOTYPES):
        return np.arange(count)
    module = result["module"].values if "module" in result and result["module"].any() else significant
    means = [result["evidence"].values[module == number].mean(axis=0) for number in np.unique(module[module > 0])]
    turns = np.argsort(np.negative(means), axis=1, kind="stable").T.ravel()
    return np.sort(list(dict.fromkeys(turns))[:most])


def drawn_cohort(
    cohort: xr.Dataset, result: xr.Dataset, rows: Array, others: Sequence[Request] = ()
) -> tuple[xr.Dataset, list[Any]]:
    """Return a small cohort of the result's genes at `rows`, in at most `MOST_SAMPLES` samples.

    The requests in `others` are answered in the same reading of the matrix, and their answers are returned too.
    """
    kept = [name for name in ("phenotype_value", "event", "entry_time", "phenotype_type") if name in cohort]
    genes = np.sort(positions_in(cohort, result, rows))
    samples = evenly(np.arange(cohort.sizes["sample"]), MOST_SAMPLES)
    values, *answers = summaries(cohort, [(genes, partial(np.take, indices=samples, axis=1)), *others])
    small = cohort[kept].isel(sample=samples).assign_coords(gene=cohort["gene"].values[genes])
    return small.assign(variables(expression=values)).drop_attrs(deep=False), answers
