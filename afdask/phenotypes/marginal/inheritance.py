"""What bootstrap replicates take over from the tests of the whole cohort."""

from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.marginal.tests import Table, records_of
from afdask.schema import Array
from afdask.storage.scratch import Scratch, ScratchArray


@dataclass(frozen=True)
class Inheritance:
    """Some columns of the cohort's table, as one record for each tested gene, and one value for each phenotype.

    A draw repeats samples, so it cannot tell how much of the genes' variation is sampling error. Whatever is learnt
    from that variation is therefore learnt once, on the cohort.
    """

    records: ScratchArray
    by_phenotype: Table

    @classmethod
    def of(cls, scratch: Scratch, table: Table, by_gene: tuple[str, ...], shared: tuple[str, ...]) -> "Inheritance":
        """Keep the columns named in `by_gene`, and the first value of those that all genes have `shared`."""
        records = records_of({name: table[name].astype(np.float32) for name in by_gene})
        return cls(scratch.put(records), {name: table[name][:, 0].copy() for name in shared})

    def of_genes(self, places: Array) -> Table:
        """Return the columns for the genes at these `places` among the cohort's tested genes."""
        records = self.records.get()[places]
        shared = {name: for_all_genes(values, len(places)) for name, values in self.by_phenotype.items()}
        return {name: records[name].T for name in records.dtype.names or ()} | shared


def for_all_genes(values: Array, genes: int) -> Array:
    """Return one value for each phenotype as a column (K, genes) of a table. It takes no memory."""
    return np.broadcast_to(values[:, None], (len(values), genes))
