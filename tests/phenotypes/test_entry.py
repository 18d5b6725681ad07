"""Survival with delayed entry, from the sample table to the report."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import afdask
from afdask.phenotypes.design import Design

SPEC = "entry+exit+died:survival"


def inputs(samples=90, genes=12):
    """Times are whole numbers, so that entries, events and censoring are all tied with one another."""
    random = np.random.default_rng(0)
    risk, bmi, entry = *random.normal(size=(2, samples)), random.integers(40, 60, samples)
    waits = np.ceil(random.exponential(8 * np.exp(-0.7 * risk - 0.3 * bmi)))
    table = {"entry": entry, "exit": entry + waits, "died": 1 * (random.random(samples) < 0.7), "bmi": bmi}
    table = pd.DataFrame(table | {"size": random.normal(size=samples)}, [f"S{at}" for at in range(samples)])
    expression = random.normal(size=(genes, samples)) + np.outer(np.arange(genes) < genes / 2, risk)
    return pd.DataFrame(expression, [f"G{at}" for at in range(genes)], table.index), table


def cox(table, predictors, ties):
    """statsmodels counts a sample as at risk at the very time of its entry, so entries are put off a little."""
    model = PHReg(table["exit"].values, predictors, table["died"].values, table["entry"].values + 0.5, ties=ties)
    return model.fit(tol=1e-12, maxiter=200)


def test_effects_and_tests_agree_with_statsmodels():
    expression, table = inputs()
    table.loc[["S3", "S8"], "entry"] = np.nan
    cohort = afdask.read_cohort(expression, table, ["size", SPEC], "bmi")
    result = afdask.associate(cohort, refine=False, robust=False).sel(phenotype="exit")
    table = table.dropna()
    assert result["phenotype_samples"] == len(table) and result["phenotype_entry"] == "entry"
    bmi, (entry, leaving, died) = table[["bmi"]].values, table[["entry", "exit", "died"]].values.T
    risk, at_risk = (
        np.exp(bmi @ cox(table, bmi, "breslow").params),
        (entry < leaving[:, None]) & (leaving >= leaving[:, None]),
    )
    martingale = died - risk * ((died / (at_risk @ risk)) @ at_risk)
    for name, gene in expression[table.index].iterrows():
        fit, own = cox(table, np.column_stack([bmi, gene]), "efron"), result.sel(gene=name)
        assert [own["effect"], own["effect_se"]] == pytest.approx([fit.params[1], fit.bse[1]], abs=1e-4 * fit.bse[1])
        rho = np.corrcoef(martingale, gene - np.polyval(np.polyfit(bmi[:, 0], gene, 1), bmi[:, 0]))[0, 1]
        t = rho * np.sqrt((len(table) - 3) / (1 - rho**2))
        assert own["marginal_pvalue"] == pytest.approx(2 * stats.t.sf(abs(t), len(table) - 3), rel=1e-6)


def test_entry_at_0_changes_nothing_and_a_later_one_changes_the_fingerprint():
    expression, table = inputs()
    late, early, plain = (
        afdask.associate(afdask.read_cohort(expression, own, spec), refine=False)
        for own, spec in ((table, SPEC), (table.assign(entry=0), SPEC), (table, "exit+died:survival"))
    )
    xr.testing.assert_allclose(early[["evidence", "effect"]], plain[["evidence", "effect"]])
    with pytest.raises(afdask.InputError, match="differ in their phenotypes"):
        afdask.bootstrap(afdask.read_cohort(expression, table.assign(entry=0), SPEC), late, 1)


def test_resampling_moves_a_sample_with_its_entry():
    expression, table = inputs()
    drawn = np.random.default_rng(0).integers(90, size=90)
    design = Design.of(afdask.read_cohort(expression, table, ["size", SPEC])).take(drawn).phenotype(1)
    np.testing.assert_array_equal(design.outcomes, table[["exit", "died", "entry"]].values[drawn])


def test_shuffles_keep_the_entries():
    expression, table = inputs(genes=60)
    late, early = (
        afdask.check_calibration(afdask.read_cohort(expression, own, SPEC), 2, permutations=20, refine=False)
        for own in (table, table.assign(entry=0))
    )
    assert not late["shuffle_rate"].equals(early["shuffle_rate"])


def test_subjects_have_one_entry_each():
    expression, table = inputs()
    once = afdask.associate(afdask.read_cohort(expression, table, SPEC), refine=False)
    table = pd.concat([table.assign(who=table.index), table.assign(who=table.index).add_suffix("b", axis=0)])
    expression = expression.join(expression.add_suffix("b"))
    twice = afdask.associate(afdask.read_cohort(expression, table, SPEC, subject="who"), refine=False)
    xr.testing.assert_allclose(twice["effect"], once["effect"])
    table.loc["S4b", "entry"] -= 1
    with pytest.raises(afdask.InputError, match='differs among the samples of subject "S4"'):
        afdask.associate(afdask.read_cohort(expression, table, SPEC, subject="who"))


def test_the_whole_job_from_a_store(tmp_path):
    expression, table = inputs(300, 60)
    cohort = afdask.import_cohort(expression, table, [SPEC, "size"], "bmi", out=tmp_path / "cohort.zarr")
    np.testing.assert_array_equal(cohort["entry_time"], np.column_stack([table["entry"], np.full(300, np.nan)]))
    result = afdask.run(cohort, tmp_path / "study", bootstraps=4, refine=False)
    assert (result["signed_weight"].values[:30, 0] == 1).mean() > 0.9
    assert "at risk for exit after entry" in (tmp_path / "study/report.html").read_text()
    high = table[expression.iloc[0] > expression.iloc[0].median()]
    expected = SurvfuncRight(high["exit"], high["died"], entry=high["entry"] + 0.5)
    times, shares = afdask.plot.gene(cohort, result, "G0").axes[0].lines[0].get_data()
    assert times[0] == high["entry"].min()
    np.testing.assert_allclose(shares[np.isin(times, expected.surv_times)], expected.surv_prob, atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "spec", "message"),
    [
        ({}, "exit+entry+died:survival", "must come before the exit, but sample S0 has .* in that order"),
        ({"entry": lambda table: table["exit"]}, SPEC, "never at risk .90 samples in all.*add half a unit"),
        ({"entry": -1}, SPEC, "cannot be negative"),
        ({"entry": "2020-01-31"}, SPEC, 'entry column "entry" holds dates'),
        ({"entry": "1 years", "exit": [f"{at + 2} days" for at in range(90)]}, SPEC, "is in years, but .* in days"),
        ({"entry": np.nan}, SPEC, "has no value for any"),
        ({}, "entyr+exit+died:survival", 'Did you mean "entry"'),
        ({}, "entry+exit+died", "names three columns"),
        ({}, "size+entry+exit+died:survival", r"ENTRY\+EXIT\+EVENT:survival for delayed entry"),
        ({"entry": np.arange(90), "exit": np.arange(90) + 1}, SPEC, "No sample outlives an event"),
    ],
)
def test_mistakes_are_named(changes, spec, message):
    expression, table = inputs()
    with pytest.raises(afdask.InputError, match=message):
        afdask.associate(afdask.read_cohort(expression, table.assign(**changes), spec))
