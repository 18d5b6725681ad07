"""The ordered search, against a brute force that sorts each row."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import afdask
from afdask.association.method import pooled_test
from afdask.nulls.permutations import draw_permutations
from afdask.nulls.scheme import stream_key
from afdask.nulls.tiles import ChunkSizes
from afdask.subsets.ordered import Ordered
from tests import brute_force
from tests.association.test_passes import chunk_sizes, dyadic, exactly, run_test, stored_null, weights_alone  # noqa: F401
from tests.brute_force import descending, in_own_places, leading
from tests.cohorts import analysis_of, small_cohort
from tests.modules.test_bootstrap import drawn_cohort
from tests.promises.rounding import assert_pvalues_close, assert_weights_close


@st.composite
def problems(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    phenotypes, steps = draw(st.sampled_from([1, 2, 3, 7, 17, 33, 70])), draw(st.sampled_from([1, 4, 1024]))
    null = dyadic(random, draw(st.integers(1, 500)), phenotypes, steps)
    observed = dyadic(random, draw(st.integers(1, 40)), phenotypes, steps, draw(st.sampled_from([1, 2])))
    return np.vstack([observed, null[:2]]), null


def expected_afp(observed, null):
    """T, the weights and the p-values."""
    smallest, chosen, pvalue = brute_force.afp(descending(observed), descending(null), family=leading)
    return smallest, in_own_places(chosen, observed) * (np.exp(-observed) <= 0.1), pvalue


@pytest.mark.parametrize("phenotypes", [*range(1, 20), 31, 32, 33, 60, 200, 256])
def test_rows_are_arranged_as_their_leading_sums(phenotypes):
    rows = dyadic(np.random.default_rng(phenotypes), 77, phenotypes, 64)
    np.testing.assert_array_equal(Ordered(phenotypes).arrange(rows.T).T, descending(rows).cumsum(axis=1))


@given(problems(), chunk_sizes)
def test_afp_equals_the_brute_force(problem, sizes):
    observed, null = problem
    smallest, weights, pvalue = expected_afp(observed, null)
    outcome, (_, chosen) = run_test(*problem, sizes, search="ordered"), stored_null(null, sizes, search="ordered")
    np.testing.assert_array_equal(outcome.statistic, smallest / len(null))
    np.testing.assert_array_equal(outcome.pvalue, pvalue)
    np.testing.assert_array_equal(outcome.weights(observed.T, chosen), weights)
    np.testing.assert_array_equal(weights_alone(*problem, sizes, search="ordered"), weights)


@given(problems(), chunk_sizes, st.sampled_from(["fisher", "minp"]))
def test_fisher_and_minp_are_those_of_the_rows_as_they_were(problem, sizes, method):
    expected = brute_force.score_pvalues(*brute_force.scores(method, *problem)[:2])
    np.testing.assert_array_equal(run_test(*problem, sizes, method, search="ordered").pvalue, expected)


@pytest.mark.parametrize("method", ["afp", "afz"])
@pytest.mark.parametrize("phenotypes", [4, 60, 256])
def test_combine_equals_the_brute_force(method, phenotypes):
    random = np.random.default_rng(0)
    given_p, null_p = random.random((50, phenotypes)) ** 1.2, random.random((30, 50, phenotypes))
    result = afdask.combine(given_p, null_p, method, search="ordered")
    observed, null = -np.log(given_p), -np.log(null_p).reshape(-1, phenotypes)
    _, weights, pvalue = expected_afp(observed, null)
    if method == "afz":
        score, null_score, chosen = brute_force.scores("afz", descending(observed), descending(null), leading)
        np.testing.assert_allclose(result["statistic"], score, rtol=1e-3, atol=1e-3)
        weights, pvalue = (
            in_own_places(chosen, observed) * (given_p <= 0.1),
            brute_force.score_pvalues(score, null_score),
        )
    assert_pvalues_close(result["pvalue"], pvalue, 1500)
    assert_weights_close(result["weight"], weights)


def test_a_cohort_and_its_replicates_equal_the_brute_force():
    cohort = small_cohort(60, 90, ["continuous", "binary", "continuous", "count"] * 5, gaps=0.05)
    result = afdask.bootstrap(cohort, afdask.associate(cohort, permutations=30, refine=False, robust=False), 3)

    def expected(each, orders):
        evidence, signs, genes, residuals = brute_force.marginal(each)
        _, weights, pvalue = expected_afp(evidence, brute_force.null_evidence(genes, residuals, orders))
        return weights * signs, pvalue

    signed, pvalue = expected(cohort, draw_permutations(stream_key(0), slice(0, 30), 90))
    assert result.attrs["search"] == "ordered" and "pattern" not in result
    assert_pvalues_close(result["pvalue"], pvalue, 1800)
    assert_weights_close(result["signed_weight"], signed)
    replicates = np.array([expected(*drawn_cohort(cohort, result, at))[0] for at in range(3)])
    assert_weights_close(result["replicate_weight"], replicates)
    np.testing.assert_allclose(result["variability"], 4 * np.abs(result["replicate_weight"]).var("replicate"))


@pytest.mark.parametrize("method", ["afp", "fisher", "minp"])
@pytest.mark.parametrize(("phenotypes", "depth"), [(4, 64), (24, 64), (24, 1)])
def test_refined_pvalues_are_those_of_all_the_permutations(method, phenotypes, depth):
    cohort = small_cohort(200, 80, ["continuous"] * phenotypes, module_size=8)

    def outcome(**keywords):
        return pooled_test(analysis_of(cohort, ChunkSizes(tail_depth=depth), search="ordered", **keywords), method)

    refined, short = outcome(permutations=10), outcome(permutations=10, refine=False)
    long = outcome(permutations=refined.drawn, refine=False)
    chosen = (short.statistic * 2000 if method == "afp" else short.pvalue * 2001 - 1).round() < 20
    assert chosen.any() and refined.floor == long.floor <= 0.025 / 200
    np.testing.assert_array_equal(refined.pvalue[~chosen], short.pvalue[~chosen])
    assert_pvalues_close(refined.pvalue[chosen], long.pvalue[chosen], refined.drawn * 200)


def test_refined_afz_keeps_the_first_means_and_deviations():
    cohort = small_cohort(200, 80, ["continuous"] * 20, module_size=12)
    result = afdask.associate(cohort, "afz", 10, robust=False)
    evidence, _, genes, residuals = brute_force.marginal(cohort)
    null = descending(brute_force.null_evidence(genes, residuals, draw_permutations(stream_key(0), slice(0, 40), 80)))
    score, every = (brute_force.scores("afz", rows, null[:2000], leading)[0] for rows in (descending(evidence), null))
    short, long = (brute_force.score_pvalues(score, scores) for scores in (every[:2000], every))
    assert result.attrs["permutations_drawn"] == 40
    assert_pvalues_close(result["pvalue"], np.where(short <= 20 / 2001, long, short), 8000)


def test_the_full_search_of_many_phenotypes_is_told_the_cost_of_the_ordered_one(caplog):
    for phenotypes, search, times in ((10, "auto", 0), (11, "ordered", 0), (11, "auto", 1)):
        caplog.clear()
        with caplog.at_level("INFO", "afdask"):
            afdask.associate(small_cohort(3, 60, ["continuous"] * phenotypes), "afz", refine=False, search=search)
        assert caplog.text.count("--search ordered would try 11") == times


@pytest.mark.parametrize(("phenotypes", "search", "most"), [(17, "all", 16), (257, "auto", 256)])
def test_too_many_phenotypes_are_refused(phenotypes, search, most):
    with pytest.raises(afdask.InputError, match=f"at most {most}"):
        afdask.associate(small_cohort(5, 60, ["continuous"] * phenotypes), search=search)
