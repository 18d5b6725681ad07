import numpy as np
import pytest
import xarray as xr

import afdask
from afdask.modules.bootstrap import run_replicates
from afdask.modules.replicate import replicate_random
from afdask.nulls.permutations import draw_permutations
from afdask.nulls.scheme import stream_key
from afdask.nulls.tiles import ChunkSizes
from afdask.storage.location import Location
from afdask.storage.scratch import Scratch
from tests import brute_force
from tests.cohorts import analysis_of, cohort_of, small_cohort
from tests.promises.rounding import assert_weights_close


def draw_samples(seed, replicate, attempt, samples):
    return replicate_random(seed, replicate, attempt).integers(samples, size=samples)


def signed_weights(result):
    codes = result["pattern"].values[..., None]
    return codes // 3 ** np.arange(result.sizes["phenotype"]) % 3 - 1


def drawn_cohort(cohort, result, replicate):
    """The replicate's samples as a cohort of their own, and its permutations."""
    samples, seed = cohort.sizes["sample"], result.attrs["seed"]
    draw = draw_samples(seed, replicate, int(result["redraws"][replicate]), samples)
    filled = cohort.assign(expression=(("gene", "sample"), brute_force.filled_expression(cohort)))
    orders = draw_permutations(stream_key(seed, replicate + 1), slice(0, result.attrs["permutations"]), samples)
    return filled.isel(sample=draw), orders


def naive_replicate(cohort, result, replicate):
    drawn, orders = drawn_cohort(cohort, result, replicate)
    varying = np.ptp(drawn["expression"].values, axis=1) > 0
    evidence, signs, genes, residuals = brute_force.marginal(drawn.isel(gene=varying))
    null = brute_force.null_evidence(genes, residuals, orders)
    afp = result.attrs["method"] == "afp"
    subsets = brute_force.afp(evidence, null)[1] if afp else brute_force.scores("afz", evidence, null)[2]
    signed = np.zeros(result["weight"].shape)
    signed[varying] = subsets * (np.exp(-evidence) <= 0.1) * signs
    return signed


@pytest.mark.parametrize("method", ["afp", "afz"])
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_replicates_and_variability_equal_their_definitions(method, gaps):
    cohort = small_cohort(80, 90, gaps=gaps)
    result = afdask.bootstrap(cohort, afdask.associate(cohort, method, 20, seed=3, refine=False, robust=False), 6)
    expected = np.stack([naive_replicate(cohort, result, replicate) for replicate in range(6)])
    assert_weights_close(signed_weights(result), expected)
    np.testing.assert_allclose(result["variability"], 4 * np.abs(signed_weights(result)).var(axis=0), atol=1e-15)


def test_genes_and_covariates_that_a_draw_makes_constant():
    cohort = small_cohort(40, 50, ["continuous"] * 2)
    cohort["expression"].values[:10] = np.eye(10, 50) * 5 + 1
    cohort["covariate_value"].values[:, 1] = np.arange(50) == 30
    result = afdask.bootstrap(cohort, afdask.associate(cohort, permutations=20, refine=False, robust=False), 8)
    draws = [draw_samples(0, replicate, 0, 50) for replicate in range(8)]
    assert any(30 not in draw for draw in draws) and any(0 not in draw for draw in draws)
    assert_weights_close(signed_weights(result), [naive_replicate(cohort, result, at) for at in range(8)])


def test_the_published_procedure_uses_wald_tests_in_replicates():
    cohort = small_cohort(60, 90)
    result = afdask.bootstrap(cohort, afdask.associate(cohort, permutations=20, procedure="published"), 2)
    drawn, orders = drawn_cohort(cohort, result, 1)
    expected = afdask.associate(drawn, permutations=orders, procedure="published")
    assert_weights_close(signed_weights(result)[1], expected["signed_weight"])


def test_draws_that_lose_a_rare_level_are_replaced_and_counted():
    cohort = cohort_of(np.random.default_rng(0).normal(size=(30, 40)), np.arange(40) == 7, ["binary"])
    result = afdask.bootstrap(cohort, afdask.associate(cohort, refine=False), 12)
    expected = [next(at for at in range(99) if 7 in draw_samples(0, replicate, at, 40)) for replicate in range(12)]
    assert result["redraws"].values.tolist() == expected
    assert f"{sum(expected)} draws were replaced" in result.attrs["notices"][-1]


def test_replicates_do_not_depend_on_the_chunks(tmp_path):
    cohort = small_cohort(90)
    found = []
    for sizes in (ChunkSizes(), ChunkSizes(tile_rows=400, tile_genes=32, run_rows=800, table_values=2000)):
        scratch, done = Scratch(Location.of(tmp_path / str(len(found)))), {}
        run_replicates(analysis_of(cohort, sizes, scratch, permutations=30), [0, 4], done.__setitem__)
        found.append([done[0].pattern, done[4].pattern])
    assert_weights_close(*found)


def test_a_longer_run_starts_with_the_shorter_one_and_arguments_stay_as_they_are():
    cohort = small_cohort()
    tested = afdask.associate(cohort, refine=False)
    before = tested.copy(deep=True)
    short = afdask.bootstrap(cohort, tested, 2)
    long = afdask.bootstrap(cohort, afdask.find_modules(short), 4)
    xr.testing.assert_identical(tested, before)
    np.testing.assert_array_equal(long["pattern"][:2], short["pattern"])
    assert "module" not in long and long.attrs == short.attrs | {"replicates": 4}


def test_another_cohort_is_refused():
    cohort = small_cohort()
    result = afdask.associate(cohort, refine=False)
    with pytest.raises(afdask.InputError, match="all its genes"):
        afdask.bootstrap(cohort, result.isel(gene=slice(5)))
    cohort["covariate_value"].values[0, 0] += 1
    with pytest.raises(afdask.InputError, match="differ in their covariates"):
        afdask.bootstrap(cohort, result)
