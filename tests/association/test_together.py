"""Each sample model with every type of phenotype, gaps, a spline and a hidden factor, all at once."""

import numpy as np
import pandas as pd
import pytest

import afdask
from benchmarks.together import SIZES, Study, levels, modules

STUDIES = [*map(Study, SIZES), Study("unequal spread", null="gaussian")]


@pytest.mark.parametrize("study", STUDIES, ids=str)
def test_the_level_holds(study):
    at_five, in_tail, false, power, _, *marginal = np.mean([levels(study, seed) for seed in range(2)], axis=0)
    assert 0.03 < at_five < 0.065 and in_tail < 3 and false < 0.08 and power > 0.7
    assert min(marginal) > 0.025 and max(marginal) < 0.07


@pytest.mark.parametrize("study", STUDIES, ids=str)
def test_planted_modules_are_recovered(study):
    significant, recovered, purity = modules(study, 1, replicates=10)
    assert significant > 0.6 and recovered > 0.9 * significant and purity > 0.9 * significant


def test_a_spline_that_separates_a_few_samples_is_refused_with_the_reason():
    samples = pd.DataFrame({"age": np.arange(12.0), "case": np.arange(12) // 4 % 2}, list("abcdefghijkl"))
    genes = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 12)), columns=samples.index).rename("g{}".format)
    with pytest.raises(afdask.InputError, match="In only 12 samples, 4 covariate columns can do that by chance"):
        afdask.associate(afdask.read_cohort(genes, samples, "case", "age:spline"))
