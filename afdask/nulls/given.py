"""The user's own permutations, such as those within exchangeability blocks."""

import hashlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError
from afdask.nulls.permutations import Orders, Permutations, Reordering
from afdask.nulls.scheme import Scheme
from afdask.phenotypes.design import Design
from afdask.schema import Array


class GivenPermutations(Reordering):
    """The scheme whose draws are the rows of an array (B, n) of permutations that the user gave."""

    name, draw, description = Permutations.name, Permutations.draw, Permutations.description
    is_endless = False
    meta_obstacle = "permutations of its own"
    bootstrap_warning = (
        "Bootstrap: your own permutations cannot apply to a draw with replacement. Replicates draw single samples and "
        "permute them freely, so variability and modules ignore any blocks. If the blocks are subjects, families or "
        "pairs, declare them with subject= (--subject) instead."
    )

    def __init__(self, cohort: xr.Dataset, permutations: Any) -> None:
        given, samples = np.asarray(permutations), cohort.sizes["sample"]
        if given.ndim != 2 or given.dtype.kind not in "iu" or len(given) == 0 or given.shape[1] != samples:
            raise InputError(
                f"permutations is an array of {given.dtype} with shape {given.shape}. Give a count, or integers "
                f"with one permutation a row and one column for each of the cohort's {samples} samples."
            )
        wrong = np.flatnonzero((np.sort(given, axis=1) != np.arange(samples)).any(axis=1))
        if len(wrong):
            raise InputError(
                f"Row {wrong[0]} of permutations does not hold each of 0 to {samples - 1} once. "
                "If they come from R, subtract 1."
            )
        self.draws, self.given = len(given), np.ascontiguousarray(given, dtype=np.int64)

    @classmethod
    def asked_by(cls, cohort: xr.Dataset, null: str, permutations: Any) -> str:
        return "an array of permutations" if np.ndim(permutations) else ""

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        return "permutations_digest" in attrs

    def orders(self, key: int, samples: int) -> Orders:
        return partial(_rows, self.given)

    def shuffle(self, design: Design, random: np.random.Generator) -> Array:
        """Return the composition of two of the user's permutations.

        The result stays within the user's blocks, and is seldom one of the null's own permutations.
        """
        first, second = self.given[random.integers(len(self.given), size=2)]
        return first[second]

    def for_bootstrap(self) -> Scheme:
        return Permutations(xr.Dataset(), self.draws)

    def attributes(self) -> dict[str, Any]:
        return {**super().attributes(), "permutations_digest": hashlib.sha256(self.given.tobytes()).hexdigest()}


def _rows(given: Array, draws: slice) -> Array:
    return given[draws]
