"""The p-values, statistics and best subsets that a test against the pooled null gives."""

from dataclasses import dataclass

import numpy as np

from afdask.association.procedures import Procedure
from afdask.association.settings import Settings
from afdask.nulls.null import Null
from afdask.schema import Array
from afdask.subsets.family import SubsetFamily
from afdask.subsets.scores import Score


@dataclass(frozen=True)
class Outcome:
    """The result of one test, as arrays over genes. `subset` is None for Fisher and minP, and `score` for AFp.

    `floor` is the smallest p-value that the permutations `drawn` allow. `capped` says that refinement stopped
    at ``max_permutations`` with the floor still too high.
    """

    pvalue: Array
    statistic: Array
    at_floor: Array
    subset: Array | None
    drawn: int
    floor: float
    capped: bool = False
    score: Score | None = None

    @classmethod
    def of(
        cls, null: Null, procedure: Procedure, extreme: Array, statistic: Array, at_floor: Array, subset: Array | None
    ) -> "Outcome":
        """Return the outcome for these counts of null rows.

        `extreme` (genes + 1,) counts the null rows that are at least as extreme as each gene. Its last entry is that
        count for the strongest gene possible, and gives the floor.
        """
        pvalue = procedure.pvalues(extreme, null.rows)
        return cls(
            pvalue[:-1], statistic.astype(np.float64), at_floor, subset, len(null.tiling.draws), float(pvalue[-1])
        )

    def weights(self, evidence: Array, settings: Settings) -> Array:
        """Return the weights (genes, K) of the genes with this `evidence` (K, genes)."""
        assert self.subset is not None
        return weights_of(settings.subsets, settings.weight_cutoff, self.subset, evidence)


def weights_of(subsets: SubsetFamily, cutoff: float, best: Array, evidence: Array) -> Array:
    """Return the weights (genes, K): true where a phenotype is in the gene's `best` subset and passes the `cutoff`."""
    return subsets.members(best, evidence) & passes_cutoff(evidence.T, cutoff)


def passes_cutoff(evidence: Array, cutoff: float) -> Array:
    """Return whether each marginal p-value, given as evidence, is small enough for its phenotype to get a weight."""
    return evidence >= -np.log(cutoff)
