"""Check whether genes and phenotypes are noisy in the same samples, which inflates the tests with ``robust=False``.

The harm depends on the tests that are chosen, so those tests call this check, and `review.py` does not list it.
"""

import numpy as np

from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array

# At this inflation a nominal 0.05 is about 0.075.
_WORRYING_INFLATION = 1.2


def unequal_variances(fits: list[PhenotypeFit], profile: Array, names: tuple[str, ...]) -> list[str]:
    """Return a warning for each phenotype whose plain tests are inflated."""
    return [
        f'Phenotype "{name}" and the genes vary most in the same samples, as the covariates predict them. That '
        f"inflates its tests about {ratio:.1f} times in variance, so its p-values are too small. The default, "
        "robust=True, allows for it."
        for name, ratio in zip(names, _variance_inflation(fits, profile), strict=True)
        if ratio > _WORRYING_INFLATION
    ]


def _variance_inflation(fits: list[PhenotypeFit], profile: Array) -> Array:
    """Return for each phenotype the variance of the average gene's score, over the variance that the test assumes.

    `profile` is each sample's mean squared gene residual. Only the part of it that the covariates predict counts,
    since the rest also rises with true association.
    """
    ratios = []
    for fit in fits:
        genes = profile[fit.samples] / max(profile[fit.samples].mean(), np.finfo(float).tiny)
        squares = fit.residual**2 / np.mean(fit.residual**2)
        ratios.append(np.mean(squares * (fit.basis @ (fit.basis.T @ genes))))
    return np.array(ratios)
