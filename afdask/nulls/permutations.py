"""Random permutations, each with a stream of its own, so that any task can draw any of them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from afdask.nulls.product import ProductSource, Resampler
from afdask.nulls.rotation import RotationLaw
from afdask.nulls.scheme import Scheme, TestedGenes
from afdask.nulls.source import Source
from afdask.phenotypes.fitting.fits import null_residuals
from afdask.runtime.compiled import kernel
from afdask.runtime.mixing import INCREMENT, mix
from afdask.schema import Array
from afdask.storage.scratch import Scratch

Orders = Callable[[slice], Array]


class Reordering(Scheme):
    """The same reordering of the samples for every gene and phenotype, which keeps the correlations of both."""

    suits_any_procedure = True

    @abstractmethod
    def orders(self, key: int, samples: int) -> Orders:
        """Return a function from the numbers of some draws to their orders of the samples, one a row."""

    def source(self, scratch: Scratch, genes: TestedGenes, key: int) -> Source:
        tests, samples, table = genes.tests, len(genes.tests.basis), {"position": genes.positions}
        basis = None
        if tests.rows is not None:
            basis = np.empty((len(tests.rows), tests.basis.shape[1]), dtype=np.float32)
            basis[tests.slots], table["scale"] = tests.basis, 1 / genes.table["length"]
        vectors = partial(_permuted, null_residuals(tests.fits, samples), self.orders(key, samples), tests.slots, basis)
        degrees = (samples - 2,) * len(tests.fits)
        return ProductSource.of(scratch, Resampler(vectors, tests.rows), genes.residuals, samples, degrees, **table)


class Permutations(Reordering):
    """The default scheme, which is used when nothing asks for another."""

    name = draw = "permutation"
    description = "{count} of the residuals"
    gives_way = True

    @classmethod
    def asked_by(cls, cohort: xr.Dataset, null: str, permutations: Any) -> str:
        return ""

    @classmethod
    def made(cls, attrs: Mapping[Any, Any]) -> bool:
        return attrs.get("null", cls.name) == cls.name

    def orders(self, key: int, samples: int) -> Orders:
        return partial(draw_permutations, key, samples=samples)

    def law(self, genes: TestedGenes) -> RotationLaw:
        return RotationLaw.of(genes.tests)


def _permuted(residuals: Array, orders: Orders, slots: Array, basis: Array | None, draws: slice) -> Array:
    """The permuted phenotypes are regressed on a bootstrap draw's `basis`, so that the genes need not be."""
    permuted = permute_inversely(residuals, orders(draws), slots, slots.max() + 1)
    if basis is not None:
        permuted -= (permuted @ basis) @ (basis * np.bincount(slots).astype(np.float32)[:, None]).T
    return permuted


def draw_permutations(key: int, numbers: slice, samples: int) -> Array:
    """The permutations with these `numbers`, one a row."""
    orders = np.empty((numbers.stop - numbers.start, samples), dtype=np.int64)
    _shuffle(np.uint64(key), numbers.start, orders)
    return orders


def permute_inversely(residuals: Array, orders: Array, slots: Array, rows: int) -> Array:
    """(K·B, rows), such that its product with a gene is that of the permuted gene with each of `residuals`.

    Sample i of the gene is its row ``slots[i]``; a row that stands for several samples gets their sum.
    """
    permuted = np.zeros((len(residuals), len(orders), rows), dtype=np.float32)
    _scatter(residuals, orders, slots, permuted)
    return permuted.reshape(-1, rows)


@kernel
def _shuffle(key: np.uint64, first: int, orders: Array) -> None:
    for row in range(len(orders)):
        state = mix(key + np.uint64(first + row) * INCREMENT)
        for sample in range(orders.shape[1]):
            state += INCREMENT
            place = np.int64(np.int64(mix(state) >> np.uint64(12)) * 2.0**-52 * (sample + 1))
            orders[row, sample] = orders[row, place]
            orders[row, place] = sample


@kernel
def _scatter(residuals: Array, orders: Array, slots: Array, permuted: Array) -> None:
    for row in range(len(orders)):
        for phenotype in range(len(residuals)):
            for sample in range(orders.shape[1]):
                permuted[phenotype, row, slots[orders[row, sample]]] += residuals[phenotype, sample]
