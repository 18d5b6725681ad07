"""Covariates that act along a curve."""

import numpy as np
import pandas as pd
import pytest

import afdask
from tests.cohort.made import make_expression, said


def read(age, covariates="age:spline", expression=None, **columns):
    expression = make_expression(9, len(age)) if expression is None else expression
    table = {"age": age, "y": np.random.default_rng(1).normal(size=len(age))} | columns
    return afdask.read_cohort(expression, pd.DataFrame(table, expression.columns), "y", covariates)


def projection(columns):
    design = np.column_stack([np.ones(len(columns)), columns])
    return design @ np.linalg.pinv(design)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_the_columns_span_the_restricted_cubic_spline(scale):
    """The truncated powers are those of Harrell's Regression Modeling Strategies."""
    age = np.random.default_rng(0).gamma(2, size=200)
    *knots, before, last = np.quantile(age, [0.05, 0.275, 0.5, 0.725, 0.95])

    def cube(knot):
        return np.maximum(age - knot, 0) ** 3

    powers = [cube(at) - (cube(before) * (last - at) - cube(last) * (before - at)) / (last - before) for at in knots]
    cohort = read((age + 50) * scale)
    assert list(cohort["covariate"].values) == ["age", "age:spline1", "age:spline2", "age:spline3"]
    found = cohort["covariate_value"].values
    expected = projection(np.column_stack([age, *powers]))
    np.testing.assert_allclose(projection((found - found.mean(axis=0)) / found.std(axis=0)), expected, atol=1e-8)
    assert "natural cubic spline, with knots at" in said(cohort)


def test_ties_leave_fewer_knots_and_gaps_leave_samples_out():
    packs = np.append(np.zeros(55), [*range(1, 45), np.nan])
    cohort = read(packs)
    assert cohort.sizes["covariate"] == 2 and cohort.sizes["sample"] == 99
    levels = np.arange(40) % 4
    spline, category = (read(levels, f"age:{kind}")["covariate_value"].values for kind in ("spline", "category"))
    np.testing.assert_allclose(projection(spline), projection(category), atol=1e-10)


@pytest.mark.parametrize(
    ("age", "message"),
    [
        (np.arange(40) % 2, "too few different values for a spline"),
        (np.append(np.zeros(194), range(1, 7)), "too few different values for a spline"),
        (list("ab") * 20, "must hold numbers"),
    ],
)
def test_what_cannot_bend_is_refused(age, message):
    with pytest.raises(afdask.InputError, match=message):
        read(age)


def test_a_spline_removes_the_curve_that_genes_and_a_phenotype_share():
    random = np.random.default_rng(0)
    age = random.uniform(20, 80, 200)
    curve = ((age - 50) / 20) ** 2
    expression = make_expression(400, 200) + 3 * curve
    y = curve + random.normal(size=200)
    straight, curved = (
        afdask.associate(read(age, spec, expression, y=y), refine=False) for spec in ("age", "age:spline")
    )
    assert straight["significant"].mean() > 0.9 and (curved["pvalue"] < 0.05).mean() < 0.08
    assert curved.attrs["covariates"] == ["age (natural cubic spline)"]
