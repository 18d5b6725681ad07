"""Build the natural cubic spline of a covariate."""

import numpy as np

from afdask.schema import Array

_QUANTILES = (0.05, 0.275, 0.5, 0.725, 0.95)


def knots_of(values: Array) -> Array:
    """Return the distinct knots of a spline: five quantiles of the values, or fewer where values are tied.

    There are never more knots than distinct values, since the spline's columns would then be collinear.
    """
    distinct = np.unique(values)
    return distinct if len(distinct) <= len(_QUANTILES) else np.unique(np.quantile(values, _QUANTILES))


def curved_columns(values: Array, knots: Array) -> Array:
    """Return a column (n, knots − 2) for each inner knot: the natural spline that is 1 there and 0 at the others.

    With a constant and the values themselves, they span all natural splines, which are straight beyond the outer knots.
    """
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (values - inside)[:, None]
