"""A quick bound that rules out most null rows before their evidence is computed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.marginal.evidence import exact_evidence
from afdask.runtime.compiled import kernel
from afdask.schema import Array

_STRIP = 2048
_EVIDENCE_OFFSET = 1.5


@dataclass(frozen=True)
class Screen:
    """A row can reach a floor only if the sum over phenotypes of max(ρ² − `offset`, 0) reaches `least`.

    Up to some cap on ρ², evidence is at most a + b·ρ², so a subset w's sum is at most |w|·(a + b·offset) plus b
    times that excess. A row with a ρ² past the cap passes too. Any a, b, cap and offset are safe; a search
    picks those that pass the fewest rows. Each ρ² is first multiplied by its phenotype's `weights`, which brings
    it to the fewest degrees of freedom.
    """

    offset: float
    least: float
    weights: Array

    @classmethod
    def for_evidence(cls, lowest: Array) -> "Screen":
        """For the square roots of evidence, where the line that bounds it is itself."""
        size = np.arange(1, len(lowest) + 1)
        return cls(
            _EVIDENCE_OFFSET,
            float((lowest * (1 - 1e-4) - size * _EVIDENCE_OFFSET).min()) - 1e-4,
            np.ones(len(size), np.float32),
        )

    @classmethod
    def for_correlations(cls, lowest: Array, each: Sequence[int]) -> "Screen":
        """`lowest` is the lowest floor among the subsets of 1 to K phenotypes."""
        size = np.arange(1, len(lowest) + 1)
        degrees = min(each)
        squares = -np.expm1(-np.linspace(0, 48, 321) / degrees)
        evidence = np.max([exact_evidence(np.sqrt(squares * degrees / own), own) for own in set(each)], axis=0)
        evidence *= 1 + 1e-5  # Room for float32 rounding.
        slope = degrees * np.geomspace(0.52, 2.0, 12)[:, None, None]
        offset = np.linspace(0, 4, 9)[:, None] / (degrees + 4)
        intercept = np.maximum.accumulate(evidence[1:] - slope * squares[:-1], axis=-1)
        needed = (lowest - size * (intercept + slope * offset)[..., None]).min(axis=-1) / slope
        least = np.minimum(needed, squares[1:] - offset)
        merit = np.where(least > 0, least + 1.5 * offset, -np.inf)
        best = np.unravel_index(np.argmax(merit), merit.shape)
        return cls(
            float(offset[best[1], 0]),
            float(least[best]) * (1 - 1e-4) - 1e-5 / degrees,
            (np.array(each) / degrees).astype(np.float32),
        )

    def passing(self, correlations: Array) -> Array:
        """The positions of the rows of (K, rows) that pass."""
        excess = np.zeros(correlations.shape[1], dtype=np.float32)
        _add_excess(correlations, self.weights, np.float32(self.offset), excess)
        return np.flatnonzero(excess >= self.least)


@kernel
def _add_excess(correlations: Array, weights: Array, offset: np.float32, excess: Array) -> None:
    for start in range(0, excess.size, _STRIP):
        totals = excess[start : start + _STRIP]
        for phenotype in range(len(correlations)):
            values, weight = correlations[phenotype][start : start + _STRIP], weights[phenotype]
            for row in range(totals.size):
                over = weight * values[row] * values[row] - offset
                totals[row] += over if over > np.float32(0) else np.float32(0)
