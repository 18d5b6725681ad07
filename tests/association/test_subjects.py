"""Several samples from one subject."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from distributed import Client

import afdask
from afdask.association.method import afp
from afdask.nulls.subjects import SubjectFlips, draw_signs
from afdask.nulls.tiles import ChunkSizes
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis, residualise
from afdask.phenotypes.subjects.terms import variance_ratio
from benchmarks.cohorts import real_cohort
from benchmarks.subjects import GUT_NULLS, WITHIN, design_rates, gut_rates, simulated, subject_cohort, within_rates
from tests import brute_force
from tests.cohorts import analysis_of, cohort_of
from tests.promises.rounding import assert_pvalues_close


def clustered(seed=0, count=60, genes=12, sizes=(1, 7)):
    """Subjects, and a phenotype and genes with a random intercept."""
    random = np.random.default_rng(seed)
    subjects = np.repeat(np.arange(count), random.integers(*sizes, count))
    values = random.normal(size=(genes + 1, count))[:, subjects] + random.normal(size=(genes + 1, len(subjects)))
    return subjects, values[0], values[1:] + 0.2 * values[0]


def plain(cohort):
    return afdask.associate(cohort, permutations=1000, refine=False, robust=False)


def test_the_random_intercept_is_statsmodels_reml():
    subjects, values, covariates = clustered(genes=2)
    fit = sm.MixedLM(values, sm.add_constant(covariates.T), subjects).fit(method="bfgs", gtol=1e-6)
    basis = covariate_basis(covariates.T)
    assert variance_ratio(residualise(values, basis), basis, subjects) == pytest.approx(fit.cov_re_unscaled[0, 0], 1e-3)


def test_a_phenotype_that_is_constant_within_subjects_is_tested_on_their_means():
    subjects, _, expression = clustered()
    own = np.random.default_rng(1).normal(size=60)
    result = plain(subject_cohort(expression, subjects, own[subjects, None], ["continuous"]))
    for number, gene in enumerate(expression):
        fit = sm.OLS(own, sm.add_constant(np.bincount(subjects, gene) / np.bincount(subjects))).fit()
        found = [result[name].values[number, 0] for name in ("effect", "effect_se", "marginal_pvalue")]
        assert found == pytest.approx([fit.params[1], fit.bse[1], fit.pvalues[1]], rel=1e-6)


@pytest.mark.parametrize("kind", ["continuous", "binary", "count"])
def test_errors_are_clustered_by_subject(kind):
    """Ours allow for each subject's leverage, which statsmodels' leave out, so they are a little larger."""
    subjects, values, expression = clustered(count=300, genes=4)
    values = {"continuous": values, "binary": 1.0 * (values > 0), "count": np.floor(np.exp(values / 2))}[kind]
    result = plain(subject_cohort(expression, subjects, values[:, None], [kind]))
    for number, gene in enumerate(expression):
        model = {"family": {"binary": sm.families.Binomial(), "count": sm.families.Poisson()}.get(kind)}
        model["cov_struct"] = sm.cov_struct.Exchangeable() if kind == "continuous" else None
        fit = sm.GEE(values, sm.add_constant(gene), subjects, **model).fit()
        effect, error = result["effect"].values[number, 0], result["effect_se"].values[number, 0]
        assert effect == pytest.approx(fit.params[1], abs=(0.3 if kind == "continuous" else 1e-4) * error)
        assert 0.98 < error / fit.bse[1] < 1.1


def test_a_null_draw_flips_each_subjects_term():
    subjects, values, expression = clustered()
    analysis = analysis_of(subject_cohort(expression, subjects, values[:, None], ["continuous"]), robust=False)
    ratio = variance_ratio(values - values.mean(), covariate_basis(np.empty((len(values), 0))), subjects)
    eigenvalues, vectors = np.linalg.eigh(np.eye(len(values)) + ratio * (subjects[:, None] == subjects))
    whiten = vectors / np.sqrt(eigenvalues) @ vectors.T
    residuals = brute_force.regress_out(whiten @ np.vstack([values, expression]).T, whiten.sum(axis=1, keepdims=True))
    terms = np.array([np.bincount(subjects, residuals[:, 0] * gene) for gene in residuals[:, 1:].T])
    signs = draw_signs(7, slice(0, 200), 60)
    source = analysis.settings.scheme.source(analysis.scratch, analysis.marginal.genes, 7)
    for drawn, expected in zip(
        source.drawer(slice(0, 12), {})(slice(0, 200), slice(0, 12))[0].T, terms @ signs.T, strict=True
    ):
        assert np.corrcoef(drawn, expected)[0, 1] > 0.9999  # Not 1, for the small correction of each term.


def test_pairs_are_tested_within_themselves():
    random = np.random.default_rng(0)
    subjects, case = np.repeat(np.arange(40), 2), np.tile([0.0, 1.0], 40)
    expression = random.normal(size=(12, 80)) + 0.5 * case
    results = [
        plain(subject_cohort(expression + shift, subjects, case[:, None], ["binary"]))
        for shift in (0, 30 * random.normal(size=(12, 40))[:, subjects])
    ]
    np.testing.assert_allclose(results[0]["evidence"], results[1]["evidence"], rtol=1e-5)


@pytest.mark.parametrize("design", ["30 pairs", "100 × 1 to 10"])
def test_the_level_holds_for_every_type(design):
    at_five, in_tail, marginal, _, _ = np.mean([design_rates(design, seed) for seed in range(20)], axis=0)
    assert 0.04 < at_five < 0.062 and 0.04 < marginal < 0.062 and in_tail < 2


def test_the_level_holds_on_the_gut_cohort_against_a_drifting_phenotype(shared):
    gut = real_cohort(shared / "data", "gut")
    at_five, *_, drifting = np.mean([gut_rates(gut, GUT_NULLS[1], seed) for seed in range(120)], axis=0)
    assert 0.04 < at_five < 0.062 and drifting < 2


def test_a_phenotype_without_levels_takes_the_genes_weights():
    designs = list(WITHIN)
    within, levels = (np.mean([within_rates(designs[at], seed) for seed in range(8)], axis=0) for at in (0, 2))
    assert within[0] >= 0.85 > within[1] + 0.1 and 0.04 < within[2] < 0.062
    assert levels[0] >= levels[1] - 0.05


def test_the_genes_weights_are_announced_and_leave_effects_alone():
    subjects, _, expression = clustered(genes=300)
    dose = np.random.default_rng(1).normal(size=(len(subjects), 1))
    cohort = subject_cohort(expression, subjects, dose, ["continuous"])
    result = afdask.associate(cohort.chunk(gene=7), refine=False)
    assert any('within subjects, whose means differ little more than by chance: "0"' in each for each in result.notices)
    assert analysis_of(cohort).marginal.design.genes_ratio == pytest.approx(1, abs=0.1)
    np.testing.assert_array_equal(result["effect"], plain(cohort)["effect"])


def test_the_bootstrap_and_the_shuffles_keep_subjects_whole():
    subjects, values, expression = clustered()
    cohort = subject_cohort(expression, subjects, values[:, None], ["continuous"])
    scheme, design, random = SubjectFlips(cohort, 100), Design.of(cohort), np.random.default_rng(0)
    drawn, again = scheme.resample(design, random)
    assert again.subjects.max() == 59 and len(set(subjects[drawn])) < 50
    order = scheme.shuffle(design, random)
    for subject in range(60):
        own = drawn[again.subjects == subject]
        np.testing.assert_array_equal(own, np.flatnonzero(subjects == subjects[own[0]]))
        (giver,) = set(subjects[order[subjects == subject]])
        assert giver != subject


def test_chunks_and_workers_change_nothing(tmp_path):
    cohort = simulated("30 × 2 to 8", 0, genes=150)[0]
    cohort["expression"].values[:10] += 3 * np.nan_to_num(cohort["phenotype_value"].values[:, 0])
    here = afdask.bootstrap(cohort, afdask.associate(cohort), 3)
    assert here["significant"][:10].all() and here.attrs["permutations_drawn"] > 100
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        lazy = cohort.chunk(gene=40)
        there = afdask.bootstrap(lazy, afdask.associate(lazy, store=tmp_path), 3, store=tmp_path)
    assert there.identical(here)
    small = replace(ChunkSizes(), tile_rows=1000, tile_genes=64, run_rows=4000)
    assert_pvalues_close(afp(analysis_of(cohort, small)).pvalue, here["pvalue"].values, 15_000)


def test_too_few_subjects_are_warned_of():
    subjects, values, expression = clustered(count=8, genes=100, sizes=(5, 9))
    with pytest.warns(afdask.AfdaskWarning, match='Too few subjects: phenotype "0" rests on 8'):
        afdask.associate(subject_cohort(expression, subjects, values[:, None], ["continuous"]), robust=False)


def test_what_needs_independent_samples_is_skipped_or_refused():
    subjects, values, expression = clustered(genes=100)
    cohort = subject_cohort(expression, subjects, np.column_stack([values, values**2]), ["continuous"] * 2)
    comparison = afdask.compare(cohort, refine=False)
    assert comparison["method"].values.tolist() == ["afp", "afz", "fisher", "minp"]
    assert "independent samples" in comparison.attrs["skipped"]["manova"]
    for keywords in ({"procedure": "published"}, {"null": "gaussian"}, {"permutations": [np.arange(len(values))]}):
        with pytest.raises(afdask.InputError, match=r"Leave out (procedure|null|an array)[^.]*\. Keep subject="):
            afdask.associate(cohort, **keywords)


def test_survival_is_one_outcome_for_each_subject():
    subjects, values, expression = clustered()
    cohort = subject_cohort(expression, subjects, np.exp(values)[:, None], ["survival"], events=values[:, None] ** 0)
    with pytest.raises(afdask.InputError, match="one outcome for each subject"):
        afdask.associate(cohort)


def test_subjects_of_one_sample_give_the_independent_test():
    _, values, expression = clustered()
    alone = subject_cohort(expression, np.arange(len(values)), values[:, None], ["continuous"])
    np.testing.assert_allclose(plain(alone)["evidence"], plain(cohort_of(expression, values))["evidence"], rtol=1e-6)


def test_the_calibration_check_respects_subjects():
    check = afdask.check_calibration(simulated("100 × 1 to 10", 0)[0], shuffles=6, refine=False)
    assert check.attrs["verdict"] != "inflated" and 0.035 < check["rate"].values[0] < 0.065
