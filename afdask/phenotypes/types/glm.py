"""The fit that binary phenotypes and counts share, as generalised linear models with a canonical link."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from afdask.phenotypes.fitting.likelihood import PredictorLikelihood, Slope
from afdask.phenotypes.fitting.newton import FullModel, fit_shared
from afdask.phenotypes.types.family import Family, Observations, PhenotypeFit
from afdask.schema import Array


class GeneralisedLinear(Family):
    @abstractmethod
    def likelihood(self, values: Array) -> PredictorLikelihood:
        """Return the likelihood of these `values` (n,)."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """Return the linear predictor that gives this `mean`."""

    def fit(self, observed: Observations) -> PhenotypeFit | None:
        return self._fit(observed, lambda slope: slope.residual)

    def fit_as_in_r(self, observed: Observations) -> PhenotypeFit | None:
        """Return the fit whose null permutes the working residuals, as the authors' R package does."""
        return self._fit(observed, lambda slope: slope.residual / np.maximum(slope.weight, np.finfo(float).tiny))

    def _fit(self, observed: Observations, resampled: Callable[[Slope], Array]) -> PhenotypeFit | None:
        """Return the fit on the covariates. The function `resampled` gives the residual that the null permutes."""
        likelihood, shared = self.likelihood(observed.values), observed.basis * np.sqrt(len(observed.samples))
        start = fit_shared(likelihood, shared, self.link(observed.values.mean()) * np.eye(shared.shape[1])[0])
        if start is None:
            return None
        slope = likelihood.slope((shared @ start)[:, None])
        model = FullModel(likelihood, observed.samples, shared, start)
        return PhenotypeFit(observed.samples, observed.basis, slope.residual[:, 0], resampled(slope)[:, 0], model)
