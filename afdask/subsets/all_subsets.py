"""Every subset of the phenotypes. A subset's number is its bit mask."""

import numpy as np

from afdask.schema import Array
from afdask.subsets.family import SubsetFamily


class AllSubsets(SubsetFamily):
    name, most_phenotypes, label, description = "all", 16, "", ""

    def __len__(self) -> int:
        return 2**self.phenotypes

    def included(self, subsets: Array) -> Array:
        return (subsets[..., None] >> np.arange(self.phenotypes) & 1).astype(bool)
