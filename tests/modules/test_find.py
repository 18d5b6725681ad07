"""`find_modules` on groups whose members are known."""

import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import afdask
from afdask.modules.clustering import alternatives
from afdask.modules.find import METHODS
from afdask.schema import encode_patterns
from afdask.simulation.planted import planted_cohort
from benchmarks.cohorts import real_cohort
from benchmarks.modules import PAPERS_MODULE_4, bootstrapped, correlated_cohort, recovery, seed_agreement
from tests.modules.made_up import SIGNS, blocks, groups_of, many_phenotypes, result_of


@pytest.mark.parametrize("seed", range(2))
def test_planted_modules_are_recovered(seed):
    cohort = planted_cohort(seed=seed)
    result = afdask.find_modules(bootstrapped(cohort, seed))
    recovered, purity = recovery(cohort["true_module"].values, result["module"].values)
    assert sorted(result["module_name"].values) == ["y1+ y2+ y3+", "y1− y4+", "y2− y5+", "y3+ y4− y5−"]
    assert recovered.min() >= 0.9
    assert purity.min() >= 0.95
    false_positives = result["module"].values[result["significant"].values & (cohort["true_module"].values == 0)]
    assert np.count_nonzero(false_positives) <= 0.15 * false_positives.size


def test_noise_gives_no_module_even_when_a_lax_threshold_lets_it_through():
    result = bootstrapped(planted_cohort(module_size=0))
    assert afdask.find_modules(result).sizes["module_id"] == 0
    lax = afdask.find_modules(result.assign(significant=result["pvalue"] < 0.05))
    assert lax["significant"].sum() > 100
    assert not lax["module"].any() and not lax["cluster"].any()
    assert "by chance" in lax.attrs["notices"][-1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clusters", [None, 4])
def test_every_method_finds_clear_groups_and_names_them(method, clusters):
    truth, result = blocks([80, 60, 45, 30])
    found = afdask.find_modules(result, method, clusters=clusters)
    np.testing.assert_array_equal(found["module"], truth)
    np.testing.assert_array_equal(found["module_pattern"], SIGNS[:4])
    assert list(found["module_name"].values) == ["a+ b+", "a− c+", "b− d+", "c− d−"]
    assert list(found["module_id"].values) == [1, 2, 3, 4]


@pytest.mark.parametrize(("sizes", "scattered"), [([200], 0), ([1500, 400, 40, 10], 60), ([6, 6], 0), ([], 200)])
def test_groups_of_any_size_are_whole_and_strays_stay_scattered(sizes, scattered):
    truth, result = blocks(sizes, scattered=scattered)
    np.testing.assert_array_equal(afdask.find_modules(result)["module"], truth)


@pytest.mark.parametrize(
    ("sizes", "strays"),
    [([200], 0), ([1500, 400, 40, 10], 60), ([1500, 10], 60), ([100, 10], 5), ([6, 6], 0), ([], 200)],
)
def test_groups_of_any_size_are_whole_and_false_positives_form_none(sizes, strays):
    """False positives are the most extreme of 20,000 genes without an association. Replicates add normal noise."""
    random, truth = np.random.default_rng(0), np.repeat(np.arange(1, len(sizes) + 1), sizes).astype(int)
    noise = random.normal(size=(20_000, 4))
    noise = noise[np.argsort(-np.abs(noise).max(axis=1))[:strays]]
    z = np.vstack([6 * SIGNS[truth - 1] + random.normal(size=(truth.size, 4)), noise])
    drawn = z + random.normal(size=(40, *z.shape))
    result = result_of(encode_patterns(np.sign(drawn) * (np.abs(drawn) > 1.8)), signed=np.sign(z).astype(int))
    result["evidence"].values[:] = -np.log(2 * norm.sf(np.abs(z)))
    result["pvalue"].values[:] = 8 * norm.sf(np.abs(z).max(axis=1))
    module = afdask.find_modules(result.assign_attrs(genes=20_000 + truth.size))["module"].values
    assert module.max() == len(sizes) and np.mean(module[: truth.size] == truth if sizes else 1) > 0.99
    assert all(np.mean(module[: truth.size][truth == number] == number) >= 0.9 for number in set(truth))
    assert np.count_nonzero(module[truth.size :]) <= 0.1 * strays


def test_a_few_opposite_genes_do_not_block_a_division():
    signed = np.repeat([[1, 1, 1, 0], [1, 1, 1, 1], [-1, -1, -1, 0]], [30, 20, 4], axis=0)
    found = afdask.find_modules(result_of([encode_patterns(signed)] * 5))
    np.testing.assert_array_equal(found["module"], np.repeat([1, 2, 0], [30, 20, 4]))


@pytest.mark.parametrize("phenotypes", [20, 200])
def test_many_phenotypes_give_the_groups_with_short_names(phenotypes):
    truth, result = many_phenotypes([50, 40, 30, 20, 15, 10], phenotypes)
    found = afdask.find_modules(result)
    np.testing.assert_array_equal(found["module"], truth)
    assert all(
        name.count("trait") == 4 and f"and {phenotypes // 2 - 4} more" in name for name in found.module_name.values
    )


def test_groups_that_differ_in_one_phenotype_stay_apart_beside_a_large_one():
    signed = np.repeat([[-1, 0, 0, 0], [1, 1, 1, 0], [1, 1, 1, 1]], [1500, 30, 20], axis=0)
    noise = np.random.default_rng(0).normal(size=(30, *signed.shape))
    codes = encode_patterns(np.sign(z := 4.5 * signed + noise) * (np.abs(z) > 1.8))
    found = afdask.find_modules(result_of(codes, signed=signed))
    assert list(found["module_name"].values) == ["a−", "a+ b+ c+", "a+ b+ c+ d+"]
    assert all(np.bincount(found["module"])[1:] >= [1350, 27, 18])


def test_a_module_is_not_cut_by_what_its_genes_share_with_other_phenotypes_by_chance():
    """Each gene's noise moves its z-scores for all the correlated phenotypes together, which looks like two groups."""
    cohort = correlated_cohort(60, 1)
    result = afdask.find_modules(bootstrapped(cohort, 1, permutations=20, refine=False))
    assert result.sizes["module_id"] == 1 and recovery(cohort["true_module"].values, result["module"].values)[0] >= 0.9


@pytest.mark.parametrize(("swapped", "modules"), [(0.15, 2), (0.25, 1)])
def test_a_group_is_divided_only_if_the_replicates_keep_its_sides_apart(swapped, modules):
    """Each side retains the genes that are not swapped: 85%, or 75%."""
    signed = np.repeat([[1, 1, 1, 0], [1, 1, 0, 1]], 50, axis=0)
    is_swapped = np.random.default_rng(0).random((30, 100)) < swapped
    codes = np.where(is_swapped, encode_patterns(signed[::-1]), encode_patterns(signed))
    assert afdask.find_modules(result_of(codes, signed=signed)).sizes["module_id"] == modules


def test_membership_and_stability_count_the_replicates():
    one, other, none = encode_patterns(np.array([[1, 1, 0, 0], [0, 0, -1, -1], [0, 0, 0, 0]]))
    codes = np.tile(np.repeat([one, other], [12, 8]), (10, 1))
    codes[1, :2], codes[2, 0] = other, none
    found = afdask.find_modules(result_of(codes), "kmeans", clusters=2)
    np.testing.assert_allclose(found["membership"], [0.8, 0.9] + [1] * 18)
    np.testing.assert_allclose(found["module_stability"], [(8 + 10 / 12 + 11 / 12) / 10, (9 + 8 / 10) / 10])


def test_modules_with_one_consensus_get_different_names():
    result = result_of([np.repeat([0, 40, 80], [9, 8, 7])] * 2, signed=np.tile([1, 1, 0, 0], (24, 1)))
    assert list(afdask.find_modules(result, clusters=3)["module_name"].values) == ["a+ b+", "a+ b+ (2)", "a+ b+ (3)"]


def test_another_seed_finds_the_lung_modules_again(shared):
    cohort = real_cohort(shared / "data", "lung")
    results = [afdask.find_modules(bootstrapped(cohort, seed)) for seed in (0, 1)]
    assert seed_agreement(results)[0] >= 0.85
    for result in results:
        assert np.count_nonzero(result["module"]) >= 0.7 * result["significant"].sum()
        assert 4 <= result.sizes["module_id"] <= 8
        assert "fev1+ ratio+ eosinophils+" in result["module_name"]  # The paper's module 1.
        fourth = result["module"].values[(result["signed_weight"].values == PAPERS_MODULE_4).all(axis=1)]
        assert fourth.size > 40 and np.bincount(fourth)[1:].max() >= 0.9 * fourth.size
    assert afdask.find_modules(result, merge=0.8).sizes["module_id"] > result.sizes["module_id"]


def test_the_papers_settings_take_seven_pure_clusters():
    cohort = planted_cohort(genes=1500)
    result = afdask.find_modules(bootstrapped(cohort), clusters=7, start_k=30)
    cluster, truth = result["cluster"].values, cohort["true_module"].values
    assert cluster.max() == 7
    assert all(np.bincount(truth[cluster == n]).max() >= 0.95 * np.sum(cluster == n) for n in range(1, 8))
    assert (result.attrs["cluster_search"], result.attrs["cluster_start_k"]) == ("published", 30)


def test_too_many_clusters_merge_back_unless_merging_is_off():
    truth, result = blocks([60, 40])
    merged = afdask.find_modules(result, "kmeans", clusters=6)
    assert merged["cluster"].max() == 6
    np.testing.assert_array_equal(merged["module"], truth)
    apart = afdask.find_modules(result, "kmeans", clusters=6, merge=None)
    np.testing.assert_array_equal(apart["module"], apart["cluster"])


def test_genes_beyond_the_tree_join_the_nearest_cluster(monkeypatch):
    monkeypatch.setattr(alternatives, "TREE_GENES", 50)
    truth, result = blocks([80, 60, 45])
    found = afdask.find_modules(result, "hierarchical", clusters=3)
    np.testing.assert_array_equal(found["module"], truth)
    assert "a random 50 of the 185" in found.attrs["notices"][-1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("codes", "significant", "sizes", "notice"),
    [
        ([5] * 20, 0, [], "no gene is significant"),
        ([5] * 20, 3, [], "only 3 genes are significant"),
        ([5] * 20, 20, [20], "same signed weights in every replicate"),
        (
            [5] * 12 + [9] * 8,
            20,
            [12, 8],
            "7 clusters were asked for, and 2 found. The co-membership matrix has only 2",
        ),
    ],
)
def test_degenerate_results_say_what_happened(method, codes, significant, sizes, notice):
    result = result_of([codes] * 5, significant=np.arange(20) < significant)
    found = afdask.find_modules(result, method, clusters=7)
    assert list(np.bincount(found["module"])[1:]) == sizes
    assert notice in found.attrs["notices"][-1]
    assert list(np.bincount(afdask.find_modules(result, method)["module"])[1:]) == sizes


@given(
    arrays(np.int32, st.tuples(st.integers(1, 5), st.integers(1, 40)), elements=st.sampled_from([0, 7, 40, 80])),
    st.sampled_from(METHODS),
    st.sampled_from([None, 1, 3, 50]),
)
def test_labels_are_consistent_for_any_codes(codes, method, clusters):
    significant = np.arange(codes.shape[1]) % 7 != 3
    found = afdask.find_modules(result_of(codes, significant=significant), method, clusters=clusters)
    cluster, module = found["cluster"].values, found["module"].values
    assert not module[~significant].any()
    np.testing.assert_array_equal(cluster > 0, module > 0)
    assert all(any(small <= large for large in groups_of(module)) for small in groups_of(cluster))
    sizes = list(np.bincount(module)[1:])
    assert sizes == sorted(sizes, reverse=True) and all(sizes) and len(sizes) == found.sizes["module_id"]
    assert sizes or found.attrs["notices"]
    twins = (codes[:, :, None] == codes[:, None, :]).all(axis=0) & significant & significant[:, None]
    assert (cluster[:, None] == cluster)[twins].all() or (method, clusters) == ("tight", None)
    assert len(set(found["module_name"].values)) == len(sizes)
    assert all(((found[name] >= 0) & (found[name] <= 1)).all() for name in ("membership", "module_stability"))
    assert not found["membership"][module == 0].any()


@pytest.mark.parametrize("method", METHODS)
def test_the_answer_follows_from_the_seed_alone(method):
    result = result_of(np.random.default_rng(0).integers(3, size=(6, 300))).assign_attrs(seed=11)
    before = result.copy(deep=True)
    with threadpool_limits(1):
        first = afdask.find_modules(result, method, clusters=5)
    with threadpool_limits(2):
        xr.testing.assert_identical(afdask.find_modules(result, method, clusters=5, seed=11), first)
    xr.testing.assert_identical(result, before)
    assert json.loads(json.dumps(first.attrs)) == first.attrs


def test_a_seed_that_is_stored_as_text_is_taken():
    truth, result = blocks([80, 60])
    found = afdask.find_modules(result.assign_attrs(seed=str(2**63)))
    np.testing.assert_array_equal(found["module"], truth)
    assert found.attrs["cluster_seed"] == str(2**63)


def test_a_second_call_replaces_the_modules_and_their_notices():
    _, result = blocks([30, 20])
    result = result.assign_attrs(notices=["An earlier notice."])
    first = afdask.find_modules(result, min_size=100)
    assert len(first.attrs["notices"]) == 2
    xr.testing.assert_identical(afdask.find_modules(first), afdask.find_modules(result))


def test_fifty_thousand_genes_need_no_dense_matrix():
    truth, result = blocks([20_000, 15_000, 10_000, 5_000], replicates=50)
    tracemalloc.start()
    try:
        found = afdask.find_modules(result)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found["module"], truth)
    assert peak < 500e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "k-means"}, 'Did you mean "kmeans"'),
        ({"clusters": 0}, "clusters is 0"),
        ({"method": "som", "start_k": 9}, "start_k belongs to"),
        ({"merge": 2}, "merge is 2"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(afdask.InputError, match=message):
        afdask.find_modules(blocks([10])[1], **options)
