"""What a pooled test finds."""

from dataclasses import dataclass

import numpy as np

from afdask.association.procedures import Procedure
from afdask.association.settings import Settings
from afdask.nulls.null import Null
from afdask.schema import Array
from afdask.subsets.scores import Score


@dataclass(frozen=True)
class Outcome:
    """Arrays over genes. `subset` is None for Fisher and minP, and `score` is None for AFp.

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
        """`extreme` counts the null rows as extreme as each gene, and last as the strongest gene possible."""
        pvalue = procedure.pvalues(extreme, null.rows)
        return cls(
            pvalue[:-1], statistic.astype(np.float64), at_floor, subset, len(null.tiling.draws), float(pvalue[-1])
        )

    def weights(self, evidence: Array, settings: Settings) -> Array:
        """Booleans (genes, K): in the gene's subset, and with `evidence` (K, genes) past the cut-off."""
        assert self.subset is not None
        return settings.subsets.members(self.subset, evidence) & passes_cutoff(evidence.T, settings)


def passes_cutoff(evidence: Array, settings: Settings) -> Array:
    return evidence >= -np.log(settings.weight_cutoff)
