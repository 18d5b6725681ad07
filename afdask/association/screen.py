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
    """A test that passes every null row that might reach a floor, and few others. A floor is a least sum of evidence.

    Let ρ be a row's correlation with one phenotype, and let the row's *excess* be the sum of max(ρ² − `offset`, 0) over
    phenotypes. A row passes if its excess reaches `least`.

    Up to some cap on ρ², evidence is at most a + b·ρ². So the sum over m phenotypes is at most m·(a + b·offset) plus
    b times the excess. A row with a ρ² past the cap passes too. Any such line, cap and offset are safe, and a search
    picks those that pass the fewest rows. Each ρ² is first multiplied by its phenotype's entry in `weights` (K,),
    which puts it on the scale of the phenotype with the fewest degrees of freedom.
    """

    offset: float
    least: float
    weights: Array

    @classmethod
    def for_evidence(cls, lowest: Array) -> "Screen":
        """Return a screen for the square roots of evidence. Their squares are the evidence, so a = 0 and b = 1.

        `lowest` (K,) is the lowest floor among the subsets of each size from 1 to K.
        """
        size = np.arange(1, len(lowest) + 1)
        return cls(
            _EVIDENCE_OFFSET,
            float((lowest * (1 - 1e-4) - size * _EVIDENCE_OFFSET).min()) - 1e-4,
            np.ones(len(size), np.float32),
        )

    @classmethod
    def for_correlations(cls, lowest: Array, each: Sequence[int]) -> "Screen":
        """Return a screen for correlations, where `each` (K,) gives the phenotypes' degrees of freedom.

        `lowest` (K,) is the lowest floor among the subsets of each size from 1 to K.
        """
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
        """Return the positions of the rows that pass, among `correlations` (K, rows)."""
        excess = np.zeros(correlations.shape[1], dtype=np.float32)
        _add_excess(correlations, self.weights, np.float32(self.offset), excess)
        return np.flatnonzero(excess >= self.least)


@kernel
def _add_excess(correlations: Array, weights: Array, offset: np.float32, excess: Array) -> None:
    """Add each null row's excess, as `Screen` defines it, to `excess` (rows,).

    `correlations` (K, rows) holds each row's correlation with each phenotype, and `weights` (K,) multiplies their
    squares.
    """
    for start in range(0, excess.size, _STRIP):
        totals = excess[start : start + _STRIP]
        for phenotype in range(len(correlations)):
            values, weight = correlations[phenotype][start : start + _STRIP], weights[phenotype]
            for row in range(totals.size):
                over = weight * values[row] * values[row] - offset
                totals[row] += over if over > np.float32(0) else np.float32(0)
