"""Decide which directions among the principal components are batches, namely those that nearly every gene follows.

A module of co-expressed genes gives a principal component too, but few genes follow it, and it must not be removed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from afdask.schema import Array

# The cost of the rotation grows with the square of the number of components.
MOST_COMPONENTS = 100
# A factor must be broader than this. Control genes allow a narrower one, since their modules hide no finding.
_LEAST_BREADTH, _LEAST_BREADTH_IN_CONTROLS = 0.3, 0.2
# The median gene's t² on a factor must be at least this multiple of its median under the null.
_LEAST_STRENGTH = 2
_LEAST_OWN_VARIANCE = 0.01


@dataclass(frozen=True)
class Factors:
    """The factors that were found, the strongest first.

    `scores` is (sample, factor). `breadth` and `share` have a value for each factor, and `share` is the part of the
    median gene's variance that the factor explains. `components` counts the principal components above the noise.
    `broadest_left` is the breadth of the broadest direction that was too narrow, or 0.
    """

    scores: Array
    breadth: Array
    share: Array
    components: int
    broadest_left: float


def count_above_noise(eigenvalues: Array, degrees: int, genes: int) -> int:
    """Count the eigenvalues, scaled to a mean of 1, that are past the edge of the Marchenko-Pastur law."""
    return min(int(np.sum(eigenvalues > (1 + np.sqrt(degrees / genes)) ** 2)), degrees // 4, MOST_COMPONENTS)


def breadth_of(loadings: Array) -> Array:
    """Return the breadth of each unit column of `loadings` (gene, factor), which is the reciprocal of its kurtosis.

    The breadth is about 1/3 for normal loadings. For a module, it is about the module's share of the genes.
    """
    return 1 / (len(loadings) * np.square(np.square(loadings)).sum(axis=0))


def broad_factors(axes: Array, products: Array, degrees: int, are_controls: bool = False) -> Factors:
    """Return the factors among the principal components.

    `axes` (sample, component) are the principal axes, and `products` (gene, component) are their inner products with
    the genes' unit residuals. The components are rotated by varimax. The directions that are broad, and that the median
    gene follows more than by chance, become factors.
    """
    singular = np.linalg.norm(products, axis=0)
    loadings, least_breadth = products / singular, _LEAST_BREADTH_IN_CONTROLS if are_controls else _LEAST_BREADTH
    rotation = _varimax(loadings)
    if are_controls and (breadth_of(loadings @ rotation) <= least_breadth).all():
        # Varimax may have shared out among the modules a batch that moves all genes alike.
        rotation = np.eye(len(singular))[:, :1]
    rotated = breadth_of(loadings @ rotation)
    # Varimax tells narrow factors from broad ones, but mixes the broad ones freely, and so spreads one batch over
    # many. Their own principal axes gather it again.
    broad = rotation[:, rotated > least_breadth]
    broad = broad @ np.linalg.eigh(broad.T * singular**2 @ broad)[1][:, ::-1]
    directions = _unit(singular[:, None] * broad)
    share = _median_share(products, directions)
    by_chance = betaincinv(0.5, max(degrees - 1, 1) / 2, 0.5)  # The median of a squared correlation under the null.
    strong = share * (1 - by_chance) > _LEAST_STRENGTH * by_chance * (1 - share)
    directions = _reweighted(products, directions[:, strong])
    breadth = breadth_of(loadings @ broad[:, strong])
    missed = rotated[rotated <= least_breadth].max(initial=0.0)
    return Factors(axes @ directions, breadth, _median_share(products, directions), len(singular), missed)


def _unit(columns: Array) -> Array:
    return columns / np.linalg.norm(columns, axis=0)


def _median_share(products: Array, directions: Array) -> Array:
    """Return the share of the median gene's variance that each of the `directions` (component, factor) explains."""
    return np.median(np.square(products @ directions), axis=0)


def _reweighted(products: Array, directions: Array) -> Array:
    """Estimate the factors' `directions` (component, factor) again, by least squares with a weight for each gene.

    The genes of a module together count about as one gene, since their errors are correlated. Without the weights, a
    trace of the module would stay in a factor's scores, and tie the module to every phenotype that follows the factor.
    """
    on_factors = products @ directions
    others = products - on_factors @ directions.T
    # A gene's own variance, and the sum of its squared covariances with all genes through the other components.
    own = np.maximum(1 - np.square(on_factors).sum(axis=1), _LEAST_OWN_VARIANCE)
    weighted = on_factors / (own + np.sum(others @ (others.T @ others) * others, axis=1))[:, None]
    return _unit(np.linalg.solve(weighted.T @ on_factors, weighted.T @ products).T)


def _varimax(loadings: Array) -> Array:
    """Return the varimax rotation matrix for `loadings` (gene, component) with orthonormal columns.

    For such columns varimax equals quartimax, which statsmodels finds without a matrix of all pairs of genes. The
    tolerance of statsmodels is absolute, so the loadings are scaled to make the criterion a sum of kurtoses.
    """
    if loadings.shape[1] < 2:
        return np.eye(loadings.shape[1])
    from statsmodels.multivariate.factor_rotation import rotate_factors

    with np.errstate(divide="ignore"):  # statsmodels takes the logarithm of a gradient that may be 0.
        return rotate_factors(loadings * len(loadings) ** 0.25, "quartimax", tol=1e-3)[1]
