"""What bootstrap replicates take over from the tests of the whole cohort."""

from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.marginal.tests import Table, records_of
from afdask.schema import Array
from afdask.storage.scratch import Scratch, ScratchArray


@dataclass(frozen=True)
class Inheritance:
    """The estimates that bootstrap replicates take from the cohort's table of tests.

    A bootstrap draw repeats samples, so it cannot tell how much of the variation between genes is sampling error.
    Whatever is estimated from that variation is therefore estimated once, on the cohort. `records` has one record for
    each tested gene, and `by_phenotype` has the estimates (K,) that are the same for all genes.
    """

    records: ScratchArray
    by_phenotype: Table

    @classmethod
    def of(cls, scratch: Scratch, table: Table, by_gene: tuple[str, ...], shared: tuple[str, ...]) -> "Inheritance":
        """Return the inheritance of the columns named in `by_gene`, and of those that are `shared` by all genes."""
        records = records_of({name: table[name].astype(np.float32) for name in by_gene})
        return cls(scratch.put(records), {name: table[name][:, 0].copy() for name in shared})

    def of_genes(self, places: Array) -> Table:
        """Return the columns for the genes at these `places` among the cohort's tested genes."""
        records = self.records.get()[places]
        shared = {name: for_all_genes(values, len(places)) for name, values in self.by_phenotype.items()}
        return {name: records[name].T for name in records.dtype.names or ()} | shared


def for_all_genes(values: Array, genes: int) -> Array:
    """Return `values` (K,) repeated as a column (K, genes) of a table. The result is a view, and takes no memory."""
    return np.broadcast_to(values[:, None], (len(values), genes))
