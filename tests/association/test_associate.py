import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import fdrcorrection

import afdask
from afdask.association.method import pooled_test
from afdask.nulls.permutations import draw_permutations
from afdask.nulls.scheme import stream_key
from afdask.nulls.tiles import ChunkSizes
from afdask.subsets.all_subsets import AllSubsets
from afdask.subsets.screen import Screen
from afdask.subsets.sums import least_by_size
from tests import brute_force
from tests.cohorts import MIXED, analysis_of, cohort_of, small_cohort
from tests.promises.rounding import assert_pvalues_close, assert_weights_close

# Relative room for float32: products of a few hundred terms, and sums of up to 16.
NEAR_TIE = 1e-5


def outcome_of(cohort, method, sizes=None, **keywords):
    return pooled_test(analysis_of(cohort, sizes, **keywords), method)


@st.composite
def cohorts(draw):
    types = draw(st.lists(st.sampled_from(MIXED), min_size=1, max_size=5))
    genes, samples = draw(st.integers(1, 70)), draw(st.integers(50, 90))
    cohort = small_cohort(genes, samples, types, draw(st.integers(0, 10**6)), draw(st.sampled_from([0, 0.15])))
    expression = cohort["expression"].values
    if draw(st.booleans()):
        expression[genes // 2 :] = expression[: genes - genes // 2]
    if draw(st.booleans()):
        expression[:] = np.round(4 * expression)
    return cohort.chunk(gene=draw(st.integers(1, genes)), sample=29) if draw(st.booleans()) else cohort


chunk_sizes = st.builds(
    ChunkSizes,
    tile_rows=st.sampled_from([100, 2**18]),
    tile_genes=st.sampled_from([7, 2048]),
    run_rows=st.sampled_from([300, 2**21]),
)


@given(cohorts(), st.integers(1, 30), chunk_sizes, st.sampled_from(["afp", "afz"]))
def test_weights_and_pvalues_equal_the_brute_force(cohort, permutations, sizes, method):
    analysis = analysis_of(cohort, sizes, permutations=permutations + 2, seed=5, refine=False, robust=False)
    outcome, settings = pooled_test(analysis, method), analysis.settings
    evidence, _, genes, residuals = brute_force.marginal(cohort.compute())
    orders = draw_permutations(stream_key(5), slice(0, settings.permutations), genes.shape[1])
    null = brute_force.null_evidence(genes, residuals, orders)
    if method == "afp":
        subsets = brute_force.afp(evidence, null)[1]
        low, high, certain = brute_force.afp_bounds(evidence, null, NEAR_TIE)
    else:
        score, null_score, subsets = brute_force.scores("afz", evidence, null)
        low, high = (brute_force.score_pvalues(score, null_score, slack) for slack in (NEAR_TIE, -NEAR_TIE))
        certain = np.ones(len(score), dtype=bool)
    assert ((low <= outcome.pvalue) & (outcome.pvalue <= high)).all()
    weights = outcome.weights(analysis.marginal_evidence, settings)
    np.testing.assert_array_equal(weights[certain], (subsets * (np.exp(-evidence) <= 0.1))[certain])


def test_the_whole_result_equals_the_brute_force():
    cohort = small_cohort(gaps=0.1)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(60), (40, 1)), axis=1)
    result = afdask.associate(cohort, permutations=orders, robust=False)
    evidence, signs, genes, residuals = brute_force.marginal(cohort)
    smallest, subsets, pvalue = brute_force.afp(evidence, brute_force.null_evidence(genes, residuals, orders))
    assert_pvalues_close(result["pvalue"], pvalue, 4800)
    assert_pvalues_close(result["statistic"], smallest / 4800, 4800)
    np.testing.assert_array_equal(result["at_floor"], smallest == 0)
    assert_weights_close(result["signed_weight"], subsets * (np.exp(-evidence) <= 0.1) * signs)
    np.testing.assert_allclose(result["qvalue"], fdrcorrection(result["pvalue"].values)[1])
    np.testing.assert_array_equal(result["significant"], fdrcorrection(result["pvalue"].values)[1] < 0.05)
    assert result.attrs["permutations_drawn"] == 40


@pytest.mark.parametrize("method", ["afp", "fisher", "minp"])
@pytest.mark.parametrize(("genes", "first", "depth"), [(300, 10, 64), (300, 10, 1), (3, 7, 64)])
def test_refined_pvalues_are_those_of_all_the_permutations(method, genes, first, depth):
    cohort = small_cohort(genes, 80, gaps=0.1, module_size=12)
    sizes = ChunkSizes(tail_depth=depth, tile_genes=128)
    refined = outcome_of(cohort, method, sizes, permutations=first)
    short = outcome_of(cohort, method, sizes, permutations=first, refine=False)
    long = outcome_of(cohort, method, permutations=refined.drawn, refine=False)
    rows = first * genes
    chosen = (short.statistic * rows if method == "afp" else short.pvalue * (rows + 1) - 1).round() < 20
    assert chosen.any() and refined.drawn > first
    np.testing.assert_array_equal(refined.pvalue[~chosen], short.pvalue[~chosen])
    assert_pvalues_close(refined.pvalue[chosen], long.pvalue[chosen], refined.drawn * genes)
    np.testing.assert_array_equal(refined.at_floor[chosen], long.at_floor[chosen])
    np.testing.assert_array_equal(refined.statistic, short.statistic)
    half = outcome_of(cohort, method, permutations=refined.drawn // 2, refine=False)
    assert refined.floor == long.floor <= 0.025 / genes < half.floor


def test_refined_afz_keeps_the_first_means_and_deviations():
    cohort = small_cohort(200, 80, module_size=12)
    result = afdask.associate(cohort, "afz", 10, robust=False)
    evidence, _, genes, residuals = brute_force.marginal(cohort)
    null = brute_force.null_evidence(genes, residuals, draw_permutations(stream_key(0), slice(0, 40), 80))
    score, first_scores, _ = brute_force.scores("afz", evidence, null[:2000])
    all_scores = brute_force.scores("afz", null, null[:2000])[0]
    short, long = (brute_force.score_pvalues(score, scores) for scores in (first_scores, all_scores))
    assert result.attrs["permutations_drawn"] == 40
    assert_pvalues_close(result["pvalue"], np.where(short <= 20 / 2001, long, short), 8000)


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([2, 8, 98, 5000]), st.sampled_from([0.9, 0.999]))
def test_the_screen_never_drops_a_row_that_reaches_a_floor(seed, phenotypes, degrees, quantile):
    random = np.random.default_rng(seed)
    degrees = degrees * (random.choice([1, 2, 30], phenotypes) if seed % 2 else np.ones(phenotypes, int))
    t = random.standard_t(3, (3000, 1)) * random.random() + random.normal(size=(3000, phenotypes))
    correlations = t / np.sqrt(degrees + t**2)
    sums = np.nan_to_num(brute_force.t_evidence(correlations, degrees), posinf=1e4) @ brute_force.subsets(phenotypes).T
    floors = np.quantile(sums, quantile, axis=0, method="lower")
    lowest = least_by_size(AllSubsets(phenotypes), floors)
    passing = Screen.for_correlations(lowest, degrees).passing(np.ascontiguousarray(correlations.T, np.float32))
    assert set(np.flatnonzero((sums >= floors).any(axis=1))) <= set(passing)


def test_nothing_more_is_drawn_without_a_strong_gene():
    random = np.random.default_rng(0)
    values = random.normal(size=50)
    expression = brute_force.regress_out(random.normal(size=(50, 30)), np.column_stack([np.ones(50), values])).T
    assert afdask.associate(cohort_of(expression, values), permutations=20).attrs["permutations_drawn"] == 20


def test_refinement_stops_at_its_limit_with_a_warning():
    with pytest.warns(afdask.AfdaskWarning, match="max_permutations"):
        result = afdask.associate(small_cohort(), max_permutations=150)
    assert result.attrs["permutations_drawn"] == 150


def test_permutations_are_uniform_and_independent_of_how_they_are_asked_for():
    orders = draw_permutations(stream_key(0), slice(0, 24_000), 4)
    _, counts = np.unique(orders, axis=0, return_counts=True)
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 0.001
    np.testing.assert_array_equal(draw_permutations(stream_key(0), slice(70, 90), 4), orders[70:90])
    assert (draw_permutations(stream_key(0, 1), slice(0, 20), 4) != orders[:20]).any()


def test_untestable_genes_are_listed_and_leave_the_rest_unchanged():
    cohort = small_cohort(2100, 50, ["continuous", "count"])
    expression = cohort["expression"].values
    expression[3], expression[2050] = 0.1, 2 + 3 * cohort["covariate_value"].values[:, 0]
    expression[7, :11], expression[8, :10], expression[9] = np.nan, np.nan, np.nan
    result = afdask.associate(cohort, permutations=5, refine=False)
    assert dict(result["excluded_gene_reason"].to_series()) == {
        "G0004": "constant",
        "G0008": "missing in 11 of 50 samples, over 20%",
        "G0010": "missing in 50 of 50 samples, over 20%",
        "G2051": "no variance left after regression on the covariates",
    }
    without = afdask.associate(cohort.drop_isel(gene=[3, 7, 9, 2050]), permutations=5, refine=False)
    assert_pvalues_close(result["pvalue"], without["pvalue"], 5 * 2096)


def test_the_cohort_is_not_changed_and_the_seed_matters():
    cohort = small_cohort(gaps=0.1)
    before = cohort.copy(deep=True)
    first, again, other = (afdask.associate(cohort, seed=seed, refine=False) for seed in (0, 0, 1))
    xr.testing.assert_identical(cohort, before)
    xr.testing.assert_identical(first, again)
    assert (first["pvalue"] != other["pvalue"]).any()


def test_the_null_stays_in_the_store_as_zarr(tmp_path):
    cohort = small_cohort(30)
    for _ in range(2):
        afdask.associate(cohort, permutations=9, refine=False, store=tmp_path, robust=False)
    null = xr.open_zarr(tmp_path / "null.zarr", consolidated=False)["null"].transpose(
        "permutation", "gene", "phenotype"
    )
    _, _, genes, residuals = brute_force.marginal(cohort)
    expected = brute_force.null_evidence(genes, residuals, draw_permutations(stream_key(0), slice(0, 9), 60))
    np.testing.assert_allclose(null.values.reshape(-1, 4), expected, rtol=NEAR_TIE, atol=NEAR_TIE)
    assert [entry.name for entry in tmp_path.iterdir()] == ["null.zarr"]


def test_a_foreign_null_is_not_replaced(tmp_path):
    (tmp_path / "null.zarr").mkdir()
    (tmp_path / "null.zarr/mine").write_text("mine")
    with pytest.raises(afdask.InputError, match="did not write"):
        afdask.associate(small_cohort(), store=tmp_path)
    assert (tmp_path / "null.zarr/mine").read_text() == "mine"


def test_few_genes_are_called_coarse():
    with pytest.warns(afdask.AfdaskWarning, match="coarse.*at least 2,000 permutations"):
        afdask.associate(small_cohort(5), refine=False)


def test_shared_unequal_variance_gets_a_warning():
    random = np.random.default_rng(0)
    group = np.arange(200) % 2
    expression, values = random.normal(size=(200, 200)) * (1 + 2 * group), random.normal(size=(200, 2))
    values[:, 1] *= 1 + 2 * group
    notices = afdask.associate(cohort_of(expression, values, covariates=group[:, None] * 1.0), robust=False).attrs[
        "notices"
    ]
    assert len(notices) == 1 and notices[0].startswith('Phenotype "y1" and the genes vary most')


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "afq"}, "must be one of afp, afz"),
        ({"permutations": 0}, "at least 1"),
        ({"permutations": 2.5}, "whole number"),
        ({"permutations": np.arange(1, 61)[None]}, "subtract 1"),
        ({"permutations": np.zeros((3, 59), int)}, "60 samples"),
        ({"seed": -1}, "at least 0"),
        ({"alpha": 5}, "at most 1"),
        ({"correction": "holm"}, "bh, bonferroni"),
    ],
)
def test_bad_parameters(keywords, message):
    with pytest.raises(afdask.InputError, match=message):
        afdask.associate(small_cohort(), **keywords)


def test_bad_cohorts():
    cohort = small_cohort(types=["binary"])
    with pytest.raises(afdask.InputError, match="None of the 120 genes"):
        afdask.associate(cohort.assign(expression=cohort["expression"] * 0))
    infinite = cohort.copy(deep=True)
    infinite["expression"].values[4, 6] = -np.inf
    with pytest.raises(afdask.InputError, match=r'"G005" in sample "S07" is infinite'):
        afdask.associate(infinite.chunk(gene=50))
    cohort["phenotype_value"].values[:, 0] = cohort["covariate_value"].values[:, 0] > 0
    with pytest.raises(afdask.InputError, match='covariates determine phenotype "y1"'):
        afdask.associate(cohort)
    with pytest.raises(afdask.InputError, match="read_cohort"):
        afdask.associate("expression.tsv")


@pytest.mark.parametrize(("time", "event"), [(np.arange(30), np.arange(30) == 29), (np.ones(30), np.ones(30))])
def test_survival_times_that_rank_nothing(time, event):
    with pytest.raises(afdask.InputError, match="No sample outlives an event"):
        afdask.associate(cohort_of(np.random.default_rng(0).normal(size=(5, 30)), time, ["survival"], event))


@pytest.mark.parametrize("method", ["afp", "afz"])
@pytest.mark.parametrize("samples", [8, 10, 12, 14, 20, 30, 64, 1000])
def test_discrete_data_give_fishers_exact_test(method, samples):
    half = np.arange(samples) < samples // 2
    genes = np.random.default_rng(0).permuted(np.tile(half, (1000, 1)), axis=1)
    genes[0] = half
    result = afdask.associate(cohort_of(genes * 1.0, half, ["binary"]), method, refine=False)
    both, size = (genes & half).sum(axis=1), samples // 2
    exact = np.minimum(2 * stats.hypergeom.cdf(np.minimum(both, size - both), samples, size, size), 1)
    assert (np.abs(result["pvalue"] - exact) <= 5 * np.sqrt(exact / 100_000) + 2e-5).all()
