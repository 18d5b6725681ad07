"""Sound studies to spoil. Only the first tenth of the genes is tied to the phenotype y."""

import re

import numpy as np
import pandas as pd

import afdask
from afdask.checks.findings import Review


def study(samples=80, genes=150, seed=0):
    """Return the matrix, the sample table and the source of further random numbers."""
    random, names = np.random.default_rng(seed), [f"s{at}" for at in range(samples)]
    y, values = random.normal(size=samples), random.normal(size=(genes, samples))
    values[: genes // 10] += y
    matrix = pd.DataFrame(9 + values, [f"g{at}" for at in range(genes)], names)
    return matrix, pd.DataFrame({"y": y.round(3), "height": random.normal(170, 9, samples).round(1)}, names), random


def confounded(matrix, table, values, random):
    """Return the study with all genes and the phenotype also following these values."""
    values = (values - np.mean(values)) / np.std(values)
    return matrix + np.outer(random.normal(size=len(matrix)), values), table.assign(y=table["y"] + values)


def findings(matrix, table, phenotypes="y", covariates=(), **options):
    """Return the findings of the reading by the name of their check, in the columns of `afdask.check`."""
    review = Review.recorded(afdask.read_cohort(matrix, table, phenotypes, covariates, **options).attrs)
    rows = [(each.check, each.severity, each.described, each.where, each.advice) for each in review.findings]
    return pd.DataFrame(rows, columns=["check", "severity", "what", "where", "what_to_do"]).set_index("check")


def only(check, found, severity="warning"):
    """Return the one finding, which must be of this check."""
    assert found["severity"].to_dict() == {check: severity} and len(found) == 1, found.to_dict("records")
    return found.iloc[0]


def offered(flag, finding):
    """Return the value that the advice gives a flag first."""
    return re.search(rf"\(--{flag} ([^)]+)\)", finding["what_to_do"])[1]


def false_share(cohort):
    """Return the share of the unrelated genes whose own p-value for y is below 0.01."""
    result = afdask.associate(cohort, permutations=1, refine=False)
    return float((result["marginal_pvalue"][cohort.sizes["gene"] // 10 :, 0] < 0.01).mean())
