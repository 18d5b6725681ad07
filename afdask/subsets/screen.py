"""Quick bounds that rule out most null rows before their subsets are summed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.marginal.evidence import exact_evidence
from afdask.runtime.compiled import kernel
from afdask.schema import Array
from afdask.subsets.family import SubsetFamily

_STRIP = 2048


def screened(subsets: SubsetFamily, lowest: Array, evidence: Array) -> Array:
    """Return some rows of the arranged `evidence` (K, rows), among them all in which a sum reaches its floor.

    `lowest` (K,) is the lowest floor among the subsets of each size from 1 to K. For any offset, a sum of m terms is at
    most m times the offset plus the amounts by which all K terms exceed it. The offset is chosen to pass few rows.
    """
    offsets = np.linspace(1, 3, 21)
    least = (lowest * (1 - 1e-4) - np.arange(1, len(lowest) + 1) * offsets[:, None]).min(axis=1) - 1e-4
    best = np.argmax(np.where(least > 0, least + 1.5 * offsets, -np.inf))
    if least[best] <= 0:
        return evidence
    terms, ones = subsets.terms(evidence), np.ones(len(lowest), np.float32)
    return evidence.take(_passing(terms, ones, offsets[best], least[best], squared=False), axis=1)


@dataclass(frozen=True)
class Screen:
    """A test of a null row's correlations that passes the row if its evidence might reach a floor, and seldom else.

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
        return _passing(correlations, self.weights, self.offset, self.least, squared=True)


def _passing(values: Array, weights: Array, offset: float, least: float, *, squared: bool) -> Array:
    excess = np.zeros(values.shape[1], dtype=np.float32)
    _add_excess(values, weights, np.float32(offset), squared, excess)
    return np.flatnonzero(excess >= np.float32(least))


@kernel
def _add_excess(values: Array, weights: Array, offset: np.float32, squared: bool, excess: Array) -> None:
    """Add to each row's `excess` (rows,) the amounts by which its `values` (K, rows) exceed the `offset`.

    Each value is first `squared`, if that is asked for, and multiplied by its phenotype's entry in `weights` (K,).
    """
    for start in range(0, excess.size, _STRIP):
        totals = excess[start : start + _STRIP]
        for phenotype in range(len(values)):
            own, weight = values[phenotype][start : start + _STRIP], weights[phenotype]
            for row in range(totals.size):
                over = weight * own[row] * (own[row] if squared else np.float32(1)) - offset
                totals[row] += over if over > np.float32(0) else np.float32(0)
