"""Marginal tests: each gene against each phenotype, given the covariates."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array

# Named arrays whose last axis is the genes.
Table = dict[str, Array]
EVERY_GENE = slice(None)


@dataclass(frozen=True)
class MarginalTests(ABC):
    """Blocks of genes are (rows, g): residuals that have unit length on the whole cohort.

    Sample i of the design is row ``slots[i]``. A bootstrap draw's blocks have only these `rows` of the cohort.
    """

    fits: list[PhenotypeFit]
    basis: Array
    rows: Array | None
    slots: Array

    @abstractmethod
    def test(self, genes: Array) -> Table:
        """``correlation``, ``evidence`` and ``direction`` (K, g), and each gene's ``length``, 0 if it is constant."""

    @abstractmethod
    def allowing_for_skewness(self, table: Table, genes: Array) -> Table:
        """The genes' table, corrected where both a gene and a phenotype's residual are skewed."""

    @abstractmethod
    def effects(self, genes: Array) -> tuple[Array, Array]:
        """Effects and standard errors (K, g); NaN where a fit fails."""

    def pooled(self, table: Table, typical: Array | slice = EVERY_GENE) -> Table:
        """Return the table of all the genes, finished with what the `typical` ones tell about the others.

        The cohort's table also has each gene's ``scale``, the length of its residual before that was made 1. A
        bootstrap draw's has each gene's ``place`` among the cohort's tested genes.
        """
        return table


def rows_of(drawn: Array | None, samples: int) -> tuple[Array | None, Array]:
    """`rows` and `slots`, for the whole cohort or for the samples `drawn`."""
    return (None, np.arange(samples)) if drawn is None else np.unique(drawn, return_inverse=True)


def join_tables(tables: Sequence[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables], axis=-1) for name in tables[0]}


def take_genes(table: Table, genes: Array | slice) -> Table:
    return {name: values[..., genes] for name, values in table.items()}


def records_of(table: Table) -> Array:
    """Return the table as one record for each gene, which is how scratch holds it."""
    record = np.dtype([(name, values.dtype, values.shape[:-1]) for name, values in table.items()], align=True)
    return np.rec.fromarrays([values.T for values in table.values()], record).view(record, np.ndarray)
