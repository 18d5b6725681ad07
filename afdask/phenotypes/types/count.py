"""Counts, which are fitted by Poisson regression.

The tests and the default intervals use empirical variances, and so allow for over-dispersion.
"""

import numpy as np

from afdask.errors import InputError
from afdask.formats.context import Context
from afdask.phenotypes.fitting.likelihood import Poisson
from afdask.phenotypes.types.family import Declared, GeneralisedLinear, Phenotype
from afdask.schema import Array


class Count(GeneralisedLinear):
    name, model, effect = "count", "Poisson regression", "log rate ratio"
    is_quantity = may_be_overdispersed = True

    def code(self, declared: Declared, context: Context) -> list[Phenotype]:
        (coded,) = super().code(declared, context)
        if (odd := (coded.values < 0) | (coded.values % 1 > 0)).any():
            raise InputError(
                f"{coded.title} is declared a count, but {declared.column.first(odd)}. "
                f"Declare it {coded.name}:continuous, or correct the value."
            )
        return [coded]

    def likelihood(self, values: Array) -> Poisson:
        return Poisson(values)

    def link(self, mean: float) -> float:
        return np.log(mean)

    def simulate(self, random: np.random.Generator, latent: Array) -> tuple[Array, Array]:
        return super().simulate(random, random.poisson(np.exp(1 + 0.5 * latent)).astype(np.float64))
