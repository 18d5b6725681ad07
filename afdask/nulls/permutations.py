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
    """A scheme that reorders the samples alike for all genes and phenotypes, and so keeps the correlations of both."""

    suits_any_procedure = True

    @abstractmethod
    def orders(self, key: int, samples: int) -> Orders:
        """Return a function from the numbers of some draws to their orders of the samples, one a row."""

    def source(self, scratch: Scratch, genes: TestedGenes, key: int) -> Source:
        tests, samples = genes.tests, len(genes.tests.basis)
        table, basis = {"position": genes.positions}, None
        if tests.rows is not None:  # In a bootstrap draw, the stored residuals have other lengths and another basis.
            basis = np.empty((len(tests.rows), tests.basis.shape[1]), dtype=np.float32)
            basis[tests.slots] = tests.basis
            table["scale"] = 1 / genes.table["length"]
        vectors = partial(_permuted, null_residuals(tests.fits, samples), self.orders(key, samples), tests.slots, basis)
        degrees = (samples - 2,) * len(tests.fits)
        return ProductSource.of(scratch, Resampler(vectors, tests.rows), genes.residuals, samples, degrees, **table)


class Permutations(Reordering):
    """The default scheme, which is used when nothing asks for another."""

    name = draw = "permutation"
    description = "{count} of the residuals"
    gives_way = tends_to_gaussian = True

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
    """Return the permuted phenotypes (K·draws, rows) of these `draws`, from their `residuals` (K, n).

    For a bootstrap draw, the result is regressed on the draw's `basis` (rows, rank), so that the genes need not be.
    """
    permuted = permute_inversely(residuals, orders(draws), slots, slots.max() + 1)
    if basis is not None:
        permuted -= (permuted @ basis) @ (basis * np.bincount(slots).astype(np.float32)[:, None]).T
    return permuted


def draw_permutations(key: int, numbers: slice, samples: int) -> Array:
    """Return the permutations (draws, samples) that have these `numbers` in the random stream `key`."""
    orders = np.empty((numbers.stop - numbers.start, samples), dtype=np.int64)
    _shuffle(np.uint64(key), numbers.start, orders)
    return orders


def permute_inversely(residuals: Array, orders: Array, slots: Array, rows: int) -> Array:
    """Return the phenotypes' `residuals` (K, n) under the inverse of each of the `orders` (B, n), as (K·B, rows).

    The product of a row with a gene equals the product of the residual with the permuted gene. Sample i is row
    ``slots[i]`` of the gene, and a row that stands for several samples gets the sum of their residuals.
    """
    permuted = np.zeros((len(residuals), len(orders), rows), dtype=np.float32)
    _scatter(residuals, orders, slots, permuted)
    return permuted.reshape(-1, rows)


@kernel
def _shuffle(key: np.uint64, first: int, orders: Array) -> None:
    """Fill each row of `orders` (draws, n) with a random permutation, by the Fisher-Yates shuffle.

    Row r is permutation number ``first + r`` of the stream `key`, and depends on nothing else.
    """
    for row in range(len(orders)):
        state = mix(key + np.uint64(first + row) * INCREMENT)
        for sample in range(orders.shape[1]):
            state += INCREMENT
            place = np.int64(np.int64(mix(state) >> np.uint64(12)) * 2.0**-52 * (sample + 1))
            orders[row, sample] = orders[row, place]
            orders[row, place] = sample


@kernel
def _scatter(residuals: Array, orders: Array, slots: Array, permuted: Array) -> None:
    """Add the `residuals` (K, n) to their permuted places in `permuted` (K, B, rows), which must start at zero.

    In draw b of the `orders` (B, n), the residual of sample i goes to row ``slots[orders[b, i]]``.
    """
    for row in range(len(orders)):
        for phenotype in range(len(residuals)):
            for sample in range(orders.shape[1]):
                permuted[phenotype, row, slots[orders[row, sample]]] += residuals[phenotype, sample]
