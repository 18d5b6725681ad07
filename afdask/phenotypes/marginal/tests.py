"""Marginal tests: each gene against each phenotype, given the covariates."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array

# Named arrays whose last axis is the genes.
Table = dict[str, Array]
EVERY_GENE = slice(None)


@dataclass(frozen=True)
class MarginalTests(ABC):
    """The tests of any block of genes against the K phenotypes of one design.

    `fits` holds the phenotypes' fits on the covariates, and `basis` (n, rank) spans the covariates on all samples.

    A block of genes has the shape (rows, g), and holds residuals that have unit length on the whole cohort. Sample i of
    the design is row ``slots[i]`` of the block. For a bootstrap draw, the block has only the distinct `rows` of the
    cohort that were drawn. For the cohort itself, `rows` is None.
    """

    fits: list[PhenotypeFit]
    basis: Array
    rows: Array | None
    slots: Array

    @abstractmethod
    def test(self, genes: Array, for_skewness: bool = False) -> Table:
        """Return the table of a block of genes, with each gene's residual ``length`` (g,), which is 0 if constant.

        Once the table has been through `pooled`, it also has ``correlation``, ``evidence`` and ``direction`` (K, g).
        With `for_skewness`, the evidence is corrected where both a gene and a phenotype's residual are skewed.
        """

    @abstractmethod
    def effects(self, genes: Array) -> tuple[Array, Array]:
        """Return the genes' effects and their standard errors (K, g), with NaN where a fit fails."""

    def pooled(self, table: Table, typical: Array | slice = EVERY_GENE) -> Table:
        """Return the finished table of all the genes, using whatever the model estimates across the `typical` genes.

        The cohort's `table` must also have each gene's ``scale``, the length of its residual before scaling to 1. A
        bootstrap draw's table must have each gene's ``place`` among the cohort's tested genes.
        """
        return table


def rows_of(drawn: Array | None, samples: int) -> tuple[Array | None, Array]:
    """Return the `rows` and `slots` of `MarginalTests`, for the samples `drawn` or else for the whole cohort."""
    return (None, np.arange(samples)) if drawn is None else np.unique(drawn, return_inverse=True)


def join_tables(tables: Sequence[Table]) -> Table:
    """Return one table with the genes of all the `tables`, in order."""
    return {name: np.concatenate([table[name] for table in tables], axis=-1) for name in tables[0]}


def take_genes(table: Table, genes: Array | slice) -> Table:
    """Return the table of these `genes` alone."""
    return {name: values[..., genes] for name, values in table.items()}


def records_of(table: Table) -> Array:
    """Return the table as one record for each gene, which is how scratch holds it."""
    record = np.dtype([(name, values.dtype, values.shape[:-1]) for name, values in table.items()], align=True)
    return np.rec.fromarrays([values.T for values in table.values()], record).view(record, np.ndarray)


def zscores(evidence: Array, direction: Array) -> Array:
    """Return the normal values with these signs whose two-sided p-values have this evidence, −log p."""
    return np.abs(ndtri_exp(-np.log(2) - evidence.astype(np.float64, copy=False))) * direction


def for_all_genes(values: Array, genes: int) -> Array:
    """Return `values` (K,) repeated as a column (K, genes) of a table. The result is a view, and takes no memory."""
    return np.broadcast_to(values[:, None], (len(values), genes))
