"""Continuous phenotypes, which are fitted by least squares."""

from afdask.phenotypes.fitting.basis import residualise
from afdask.phenotypes.types.family import Family, Observations, PhenotypeFit


class Continuous(Family):
    name, model, effect = "continuous", "linear regression", "slope"
    is_linear = is_quantity = True

    def fit(self, observed: Observations) -> PhenotypeFit:
        residual = residualise(observed.values - observed.values.mean(), observed.basis)
        return PhenotypeFit(observed.samples, observed.basis, residual, residual)
