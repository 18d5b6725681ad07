"""Meta-analyses against formulas written out, a plain NumPy AFp, and their own level."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import afdask
from afdask.meta import analyse, weighting
from tests.meta.made import QUICK, equal_correlations, normal_scores, normal_table
from tests.support import MOUSE


def plain_afp(zscores, correlation, rows=400_000):
    """P-values and best subsets against a null of NumPy's own."""
    count = len(correlation)
    null = np.random.default_rng(99).multivariate_normal(np.zeros(count), correlation, rows)
    subsets = (np.arange(1, 2**count)[:, None] >> np.arange(count)) & 1
    null_sums, sums = (-np.log(2 * stats.norm.sf(np.abs(each))) @ subsets.T for each in (null, zscores))
    ordered = np.sort(null_sums, axis=0)
    null_counts, counts = (
        np.column_stack([rows - np.searchsorted(ordered[:, at], each[:, at]) for at in range(len(subsets))])
        for each in (null_sums, sums)
    )
    return np.searchsorted(np.sort(null_counts.min(axis=1)), counts.min(axis=1) + 1, "right") / rows, subsets[
        counts.argmin(axis=1)
    ]


def test_zscores_heterogeneity_and_correlation_follow_their_formulas(sites):
    result, (north, south) = afdask.meta_analyse(sites.results, **QUICK), sites.results
    sizes = [own["phenotype_effective_samples"].values[:4] for own in sites.results]
    cases, deaths = (sites.table["status"][:160] == "tumour").sum(), sites.table["died"][:160].sum()
    np.testing.assert_allclose(sizes[0], [160, 160, 4 * cases * (160 - cases) / 160, deaths])
    first, second = (np.sqrt(size / sum(sizes)) for size in sizes)
    one, other = north["zscore"].values[5:, :4], south["zscore"].values
    np.testing.assert_allclose(result["zscore"][5:, :4], first * one + second * other)
    np.testing.assert_allclose(
        result["heterogeneity_pvalue"][5:, :4], 2 * stats.norm.sf(np.abs(second * one - first * other))
    )
    np.testing.assert_allclose(result["marginal_pvalue"], 2 * stats.norm.sf(np.abs(result["zscore"])))
    expected = np.outer(first, first) * north["zscore_correlation"].values[:4, :4]
    expected += np.outer(second, second) * south["zscore_correlation"].values
    np.testing.assert_allclose(result["zscore_correlation"][:4, :4], expected)
    np.testing.assert_allclose(result["zscore_correlation"][4, :4], first * north["zscore_correlation"][4, :4])
    for alone in (np.s_[:5], np.s_[:, 4]):
        np.testing.assert_allclose(result["zscore"][alone], north["zscore"][alone])
        assert result["heterogeneity_pvalue"][alone].isnull().all()
    notices = " ".join(result.attrs["notices"])
    assert 'cohort 2 lacks 5 of the 400 genes, such as "G001"' in notices and 'lacks the phenotypes "crp"' in notices


def test_each_gene_is_set_against_the_null_of_its_own_cohorts():
    strong, weak = equal_correlations(0.85), np.eye(3)
    first, second = 1.4 * normal_table(0, 300, strong), 1.4 * normal_table(1, 450, weak)[150:]
    second.iloc[-50:, 2] = np.nan
    scores = [afdask.read_scores(table, own, 100) for table, own in ((first, strong), (second, weak))]
    result = afdask.meta_analyse(scores, permutations=20, replicates=0, weight_cutoff=1)
    for rows, correlation in ((np.s_[:150], strong), (np.s_[150:300], (strong + weak) / 2), (np.s_[400:], np.eye(2))):
        part = result.isel(gene=rows, phenotype=slice(len(correlation)))
        pvalues, weights = plain_afp(part["zscore"].values, correlation)
        assert (np.abs(part["pvalue"] - pvalues) < 8 * np.sqrt(pvalues / 400_000) + 1e-5).all()
        assert (part["weight"].values == weights).all(axis=1)[pvalues > 1e-3].mean() > 0.93
    assert not result["weight"][400:, 2].any() and result["marginal_pvalue"][400:, 2].isnull().all()


def test_the_level_holds_for_a_coverage_without_a_stratum_of_its_own(monkeypatch):
    monkeypatch.setattr(weighting, "_COMPARED_COVERAGES", 1)
    scores = [normal_scores(0, 100_000, equal_correlations(0.8, 5)), normal_scores(1, 60_000, np.eye(5), 1000)]
    pvalues = afdask.meta_analyse(scores, permutations=20, replicates=0)["pvalue"].values
    for own in (pvalues[:60_000], pvalues[60_000:]):
        assert 0.045 < np.mean(own < 0.05) < 0.055 and np.mean(own < 0.001) < 0.0015


def test_rare_sets_of_phenotypes_are_conservative_and_say_so(monkeypatch):
    monkeypatch.setattr(weighting, "_MOST_STRATA", 1)
    table = normal_table(0, 3000, np.eye(3))
    table.iloc[:1000, 0] = table.iloc[:5] = np.nan
    result = afdask.meta_analyse([afdask.read_scores(table, np.eye(3))], **QUICK)
    assert "995 genes that lack a rare set" in result.attrs["notices"][-1]
    assert 0.01 < np.mean(result["pvalue"][:995] < 0.05) < 0.05
    assert list(result["excluded_gene"].values) == list(table.index[:5])


@pytest.mark.parametrize("method", ["afp", "afz"])
def test_pvalues_go_on_far_below_the_floor(method):
    zscores = [[6, 0, 0], [9, 0, 0], [30, 0, 0], [60, 50, 0]]
    scores = afdask.read_scores(pd.DataFrame(zscores, list("ABCD"), ["zscore_a", "zscore_b", "zscore_c"]), np.eye(3))
    result, floored = (afdask.meta_analyse([scores], method, refine=refine, **QUICK) for refine in (True, False))
    # With one phenotype alone, the p-value lies between its own and Bonferroni's bound over the seven subsets.
    excess = result["log10_pvalue"].values[:3] - np.log10(2 * stats.norm.sf([6, 9, 30]))
    assert (excess > 0).all() and (excess < np.log10(7)).all()
    assert result["log10_pvalue"][3] < stats.norm.logsf(60) / np.log(10)
    assert result["pvalue"][3] > 0 and not result["at_floor"].any()
    assert floored["at_floor"].all() and floored["pvalue"].min() >= 1e-5 * 0.99


def test_results_do_not_depend_on_how_the_genes_are_shared_out(sites, monkeypatch, tmp_path):
    whole = afdask.meta_analyse(sites.results, permutations=2, replicates=4)
    monkeypatch.setattr(analyse, "_MOST_GENES", 150)
    monkeypatch.setattr("afdask.meta.testing._REPLICATE_VALUES", 1000)
    with dask.config.set(scheduler=lambda *given, **more: dask.get(*given, **more)):  # Unknown, so scratch is on disk.
        xr.testing.assert_identical(
            afdask.meta_analyse(sites.results, permutations=2, replicates=4, store=tmp_path), whole
        )
        monkeypatch.setattr(analyse, "_PHENOTYPES_IN_A_TASK", 2)
        fewer = afdask.meta_analyse(sites.results, permutations=2, replicates=3, store=tmp_path)
    xr.testing.assert_identical(fewer["pattern"], whole["pattern"][:3])
    xr.testing.assert_identical(fewer["pvalue"], whole["pvalue"])
    assert not list(tmp_path.iterdir())


def test_a_replicate_gives_a_weight_as_often_as_normal_noise_would():
    table = pd.DataFrame({"zscore_a": np.repeat([0.0, 1.645, -3.0], 100)}, [f"g{at}" for at in range(300)])
    pattern = afdask.meta_analyse([table], permutations=1, replicates=100)["pattern"].values.reshape(100, 3, 100)
    np.testing.assert_allclose((pattern == 2).mean(axis=(0, 2)), stats.norm.sf([1.645, 0, 4.645]), atol=0.015)
    np.testing.assert_allclose((pattern == 0).mean(axis=(0, 2)), stats.norm.sf([1.645, 3.29, -1.355]), atol=0.015)


def test_planted_modules_are_found_and_later_steps_work(sites):
    result = afdask.find_modules(afdask.meta_analyse(dict(zip("NS", sites.results, strict=True)), permutations=10))
    table = pd.crosstab(sites.truth, result["module"].to_series()).drop(index=0, columns=0)
    assert table.max(axis=1).min() >= 27 and table.idxmax(axis=1).nunique() == 4
    pathways = afdask.enrich(result, {"first": list(sites.truth.index[:30]), "rest": list(sites.truth.index[30:])})
    assert pathways["pvalue"].min() < 1e-20 and afdask.comembership(result).shape[0] == result["significant"].sum()
    assert list(result["cohort"].values) == ["N", "S"]


def test_twenty_phenotypes_take_the_ordered_search():
    table = normal_table(0, 200, np.eye(20)).add_prefix("y")
    table.iloc[:20, :6] += 4
    result = afdask.meta_analyse([afdask.read_scores(table, np.eye(20))], permutations=2, replicates=3, refine=False)
    assert result.attrs["search"] == "ordered" and result["significant"][:20].all()
    weights = result["replicate_weight"].values[:, :20]
    # Beside the signal, a replicate's z-score has a variance of 2, and gets a weight at most beyond the cut-off.
    assert weights[..., :6].mean() > 0.8 and np.abs(weights[..., 6:]).mean() < 2 * stats.norm.sf(1.645 / 2**0.5) + 0.05


def test_the_correlation_of_a_study_with_subjects_is_that_of_its_zscores():
    random, subject = np.random.default_rng(0), np.arange(120) // 2
    shared = random.normal(size=60)[subject]
    table = pd.DataFrame({"a": shared, "b": 0.5 * random.normal(size=60)[subject] - shared})
    table = table.assign(subject=subject).rename(index="s{}".format)
    expression = pd.DataFrame(
        random.normal(size=(2000, 60))[:, subject] + random.normal(size=(2000, 120)), columns=table.index
    )
    cohort = afdask.read_cohort(expression.rename(index="g{}".format), table, "a,b", subject="subject")
    result = afdask.associate(cohort, permutations=20, refine=False)
    assert list(result["phenotype_effective_samples"].values) == [60, 60] and result["zscore_correlation"][0, 1] < -0.6
    np.testing.assert_allclose(result["zscore_correlation"], np.corrcoef(result["zscore"].T), atol=0.04)


def test_female_and_male_mice(mouse):
    males = afdask.read_cohort(**MOUSE | {"expression": MOUSE["expression"].with_name("males.csv.gz")})
    results = [afdask.associate(own, permutations=1, refine=False) for own in (mouse, males)]
    assert afdask.meta_analyse(results, **QUICK)["significant"].sum() == pytest.approx(2250, rel=0.05)
