"""Co-membership and what is derived from it, against the definition."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import afdask
from afdask.modules.agreement import CosineOfWeights, EqualWeights
from afdask.modules.clustering.embedding import DIMENSIONS, embed
from afdask.schema import text_array, variables
from tests.modules.made_up import blocks, many_phenotypes, naive_comembership, result_of

CODES = arrays(
    np.int32, st.tuples(st.integers(1, 8), st.integers(2, DIMENSIONS)), elements=st.sampled_from([0, 7, 40, 80])
)


@given(CODES)
def test_the_matrix_is_the_share_of_equal_signed_vectors(codes):
    np.testing.assert_allclose(afdask.comembership(result_of(codes)).values, naive_comembership(codes), atol=1e-7)


@given(arrays(np.int8, st.tuples(st.integers(1, 4), st.integers(2, 9), st.just(3)), elements=st.integers(-1, 1)))
def test_with_many_phenotypes_it_is_the_mean_cosine(weights):
    def cosine(one, other):
        lengths = np.linalg.norm(one) * np.linalg.norm(other)
        return one @ other / lengths if lengths else float(not one.any() and not other.any())

    expected = np.mean([[[cosine(one, other) for one in drawn] for other in drawn] for drawn in weights], axis=0)
    agreement = CosineOfWeights(weights, 3)
    np.testing.assert_allclose(agreement.block(agreement), expected, atol=1e-6)
    np.testing.assert_allclose(agreement.times(np.eye(len(expected))) / len(weights), expected, atol=1e-6)


def test_the_mean_cosine_comes_in_chunks_too():
    _, result = many_phenotypes([1100, 1000], 20, replicates=2)
    matrix, weights = afdask.comembership(result), result["replicate_weight"].values.astype(float)
    units = weights / np.linalg.norm(weights, axis=2, keepdims=True)
    assert matrix.data.numblocks == (2, 2)
    np.testing.assert_allclose(matrix[:3, -3:], np.einsum("rik,rjk->ij", units[:, :3], units[:, -3:]) / 2, atol=1e-6)


def test_counts_do_not_overflow_with_many_replicates():
    codes = np.zeros((300, 2), int)
    codes[:30, 1] = 5
    np.testing.assert_allclose(afdask.comembership(result_of(codes)).values, [[1, 0.9], [0.9, 1]], atol=1e-7)


def test_the_default_is_the_significant_genes_and_any_others_can_be_asked_for():
    codes = np.random.default_rng(0).integers(3, size=(9, 5))
    result, whole = result_of(codes, significant=[False, True, False, True, True]), naive_comembership(codes)
    for genes, rows in [
        (None, [1, 3, 4]),
        (["g4", "g0"], [4, 0]),
        ("g2", [2]),
        (~result["significant"], [0, 2]),
        (result["significant"][::-1], [4, 3, 1]),
        ([], []),
    ]:
        matrix = afdask.comembership(result, genes)
        assert matrix.dims == ("gene", "other_gene")
        assert list(matrix["gene"].values) == list(matrix["other_gene"].values) == [f"g{row}" for row in rows]
        np.testing.assert_allclose(matrix.values, whole[rows][:, rows], atol=1e-7)


def test_a_corner_of_a_huge_matrix_needs_no_more_than_its_chunk():
    codes = np.random.default_rng(0).integers(3, size=(4, 200_000))
    matrix = afdask.comembership(result_of(codes))
    assert matrix.nbytes > 1e11
    rows = [0, 1, 199_998, 199_999]
    np.testing.assert_array_equal(matrix[:2, -2:].values, naive_comembership(codes[:, rows])[:2, 2:])


def test_several_chunks_are_written_to_zarr(tmp_path):
    codes = np.random.default_rng(0).integers(3, size=(4, 2100))
    matrix = afdask.comembership(result_of(codes))
    assert matrix.data.numblocks == (2, 2)
    matrix.to_zarr(tmp_path / "matrix.zarr", zarr_format=2)
    stored = xr.open_zarr(tmp_path / "matrix.zarr")["comembership"]
    np.testing.assert_array_equal(stored.values[::7, ::7], naive_comembership(codes[:, ::7]))


@pytest.mark.parametrize(
    ("genes", "message"),
    [
        (["g1", "G22"], 'not a gene of the result. Did you mean "g2"'),
        (["flat"], r"not tested \(constant\)"),
        ([True], "one for each"),
    ],
)
def test_wrong_genes_are_named(genes, message):
    result = result_of(np.zeros((2, 3), int)).assign_coords(excluded_gene=text_array(["flat"]))
    with pytest.raises(afdask.InputError, match=message):
        afdask.comembership(result.assign(variables(excluded_gene_reason=["constant"])), genes)


def test_a_result_without_replicates_is_refused():
    with pytest.raises(afdask.InputError, match="Call bootstrap first"):
        afdask.comembership(result_of(np.zeros((2, 3), int)).drop_vars("pattern"))


@given(CODES, st.integers(0, 99))
def test_sums_and_affinities_leave_out_each_gene_with_itself(codes, seed):
    labels = np.random.default_rng(seed).integers(4, size=codes.shape[1])
    labels[0] = 3
    others = naive_comembership(codes) - np.eye(labels.size)
    expected = [[others[labels == a][:, labels == b].sum() for b in (1, 2, 3)] for a in (1, 2, 3)]
    np.testing.assert_allclose(EqualWeights(codes, 4).pair_sums(labels), expected, atol=1e-9)
    np.testing.assert_allclose(EqualWeights(codes, 4).affinity(), others.sum(axis=1) / (labels.size - 1), atol=1e-9)


@given(CODES)
def test_few_genes_are_embedded_exactly(codes):
    rows, row_of_gene = embed(EqualWeights(codes, 4), np.random.default_rng(0))
    matrix = naive_comembership(codes)
    np.testing.assert_array_equal(row_of_gene[:, None] == row_of_gene, matrix == 1)
    if len(rows) > 1:
        points = rows.points[row_of_gene]
        np.testing.assert_allclose(points @ points.T, np.corrcoef(matrix), atol=1e-4)
        np.testing.assert_allclose(rows.levels[row_of_gene], matrix.mean(axis=1) / matrix.std(axis=1), rtol=1e-4)


def test_a_small_group_beside_large_ones_keeps_its_correlations():
    truth, result = blocks([600, 300, 12])
    rows, row_of_gene = embed(EqualWeights(result["pattern"].values, 4), np.random.default_rng(0))
    points, exact = rows.points[row_of_gene], np.corrcoef(naive_comembership(result["pattern"].values))
    assert np.abs(points @ points.T - exact)[truth == 3].mean() < 0.02
