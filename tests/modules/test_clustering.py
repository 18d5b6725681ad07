"""The parts of clustering, each against a slow and plain version."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.cluster import hierarchy

from afdask.modules.agreement import EqualWeights
from afdask.modules.chance import exceeds_chance, likely_true
from afdask.modules.clustering.alternatives import adjusted_rand, partition
from afdask.modules.clustering.embedding import Rows
from afdask.modules.clustering.kmeans import kmeans, self_organising_map
from afdask.modules.clustering.tight import candidates
from afdask.modules.merging import merge_clusters, renumber
from afdask.modules.naming import consensus, minority_weights
from tests.modules.made_up import groups_of, naive_comembership

SEEDS = st.integers(0, 10**6)


def on_sphere(points):
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)


@given(SEEDS)
def test_each_candidate_is_the_largest_set_together_in_nine_runs_of_ten(seed):
    random = np.random.default_rng(seed)
    labels = np.where(random.random((10, 9)) < 0.08, random.integers(4, size=(10, 9)), random.integers(2, size=9))
    counts = random.integers(1, 5, size=9)
    together = (labels[:, :, None] == labels[:, None, :]).mean(axis=0) >= 0.9
    sets = [list(rows) for size in range(1, 10) for rows in combinations(range(9), size)]
    sets = [rows for rows in sets if together[rows][:, rows].all()]
    found = candidates(labels, counts)
    for members in found:
        assert list(np.flatnonzero(members)) in sets
        assert counts[members].sum() == max(counts[rows].sum() for rows in sets)
        sets = [rows for rows in sets if not members[rows].any()]
    assert len(found) == 7 or not sets


@given(SEEDS)
def test_kmeans_labels_every_point_by_the_nearest_weighted_mean(seed):
    random = np.random.default_rng(seed)
    points = on_sphere(random.normal(size=(12, 3)))
    weights = random.integers(0, 3, size=(4, 12)).astype(np.float32)
    weights[:, :3] = 1
    for labels, weight in zip(kmeans(points, weights, 3, random), weights, strict=True):
        means = np.array([np.average(points[labels == k], axis=0, weights=weight[labels == k]) for k in range(3)])
        np.testing.assert_array_equal(np.linalg.norm(points[:, None] - means, axis=2).argmin(axis=1), labels)


def test_the_map_puts_neighbouring_points_on_neighbouring_units():
    angles = np.linspace(0, 2.5, 200)
    points = on_sphere(np.column_stack([np.cos(angles), np.sin(angles)]))
    for labels in self_organising_map(points, np.ones((5, 200), np.float32), 6, np.random.default_rng(0)):
        assert list(dict.fromkeys(labels)) in ([0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0])


@given(SEEDS, st.integers(1, 6))
def test_hierarchical_clusters_are_cuts_of_wards_tree(seed, k):
    random = np.random.default_rng(seed)
    points, counts = on_sphere(random.normal(size=(15, 4))), random.integers(1, 4, size=15)
    expected = hierarchy.cut_tree(hierarchy.linkage(np.repeat(points, counts, axis=0), "ward"), k).ravel() + 1
    labels = partition(Rows(points, np.zeros(15), counts), "hierarchical", k, random)
    assert groups_of(np.repeat(labels, counts)) == groups_of(expected)


@given(SEEDS)
def test_the_adjusted_rand_index_counts_pairs(seed):
    random = np.random.default_rng(seed)
    one, other, counts = random.integers(3, size=12), random.integers(4, size=12), random.integers(1, 4, size=12)
    pairs = np.array([[a == b for a, b in combinations(np.repeat(side, counts), 2)] for side in (one, other)])
    chance = pairs.mean(axis=1).prod()
    expected = (pairs.all(axis=0).mean() - chance) / (pairs.mean() - chance)
    assert adjusted_rand(one, other, counts) == pytest.approx(expected, abs=1e-12)


@given(SEEDS, st.sampled_from([0.31, 0.51, 0.81]))
def test_clusters_merge_while_their_relative_comembership_is_high(seed, threshold):
    random = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(7), random.integers(2, 9, size=7))
    odds = random.dirichlet(np.full(5, 0.3), size=7)
    codes = np.transpose([random.choice(5, size=31, p=odds[number]) for number in cluster])
    matrix = naive_comembership(codes)

    def mean(one, other):
        return np.mean([matrix[a, b] for a in one for b in other if a != b])

    def similarity(pair):
        return mean(*pair) / np.sqrt(mean(pair[0], pair[0]) * mean(pair[1], pair[1]))

    groups = groups_of(cluster)
    while len(groups) > 1 and similarity(best := max(combinations(groups, 2), key=similarity)) >= threshold:
        groups = groups - set(best) | {best[0] | best[1]}
    assert groups_of(merge_clusters(EqualWeights(codes, 4), cluster, threshold)) == groups


@given(SEEDS, st.integers(5, 40))
def test_a_group_must_outnumber_the_false_positives_of_one_sign(seed, size):
    pvalues = np.sort(np.random.default_rng(seed).uniform(0, 0.008, size))
    chances = [stats.poisson.sf(i - 1, 3000 * pvalues[i - 1] / 2) for i in range(-(-size // 2), size + 1)]
    assert exceeds_chance(pvalues[::-1], 3000) == (min(chances) < 0.01)


def test_numbers_go_by_size_within_the_outer_groups():
    labels = np.array([9, 0, 4, 4, 7, 7, 7, 0, 0, 0])
    assert list(renumber(labels)) == [3, 0, 2, 2, 1, 1, 1, 0, 0, 0]
    assert list(renumber(labels, within=np.array([1, 0, 1, 1, 2, 2, 2, 0, 0, 0]))) == [2, 0, 1, 1, 3, 3, 3, 0, 0, 0]


def test_common_weights_outside_the_consensus_are_listed_with_their_shares():
    weights = np.array([[1, -1, 1, 0], [1, -1, -1, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    assert minority_weights(weights, consensus(weights), np.array(list("abcd"))) == "b− 40%"


def test_the_consensus_is_each_phenotypes_commonest_weight_and_is_never_empty():
    assert list(consensus(np.array([[1, -1, 0], [1, -1, 1], [1, 0, 0], [0, -1, 1]]))) == [1, -1, 0]
    assert list(consensus(np.array([[1, 0, 0], [0, -1, 0], [0, -1, 0], [0, 0, 1], [0, 0, 0]]))) == [0, -1, 0]


def test_genes_are_likely_true_where_the_true_ones_are_denser_than_the_false():
    """The p-values are 3 times as dense as those of 10,000 unassociated genes below 0.002, and 1.5 times above."""
    pvalues = np.concatenate([np.linspace(0, 0.002, 61)[1:], np.linspace(0.002, 0.004, 31)[1:]])[::-1]
    np.testing.assert_array_equal(likely_true(pvalues, 10_090), pvalues <= 0.002)
    assert not likely_true(pvalues, 20_090).any() and likely_true(pvalues, 5_090).all()
