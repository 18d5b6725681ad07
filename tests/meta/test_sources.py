"""What a site sends, and the cohorts that must not be combined."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy import stats

import afdask
from afdask import AfdaskWarning, InputError
from tests.meta.made import QUICK, normal_scores, normal_table


def coded(result, phenotype, coding, kind="binary"):
    result = result.copy(deep=True)
    result["phenotype_coding"].loc[phenotype], result["phenotype_type"].loc[phenotype] = coding, kind
    return result


def test_the_file_of_a_site_holds_no_identifier_or_value_of_a_sample(sites):
    file = sites.folder / "north/scores.parquet"
    table, about = pq.read_table(file), json.loads(pq.read_schema(file).metadata[b"afdask"])
    assert table.column_names == ["gene", *(f"zscore_{name}" for name in about["phenotypes"])] and len(table) == 400
    assert set(about) == {
        *("format_version", "afdask_version", "fingerprint", "procedure", "samples", "covariates", "transform"),
        *("phenotypes", "phenotype_type", "phenotype_coding", "phenotype_samples", "phenotype_effective_samples"),
        *("zscore_correlation", "null"),
    }
    assert max(len(value) for value in about.values() if isinstance(value, list)) == 5
    text = json.dumps(about) + " ".join(table["gene"].to_pylist())
    assert "patient-" not in text and b"patient-" not in file.read_bytes() and str(sites.folder) not in text
    assert not any(part in text for part in sites.results[0].attrs["fingerprint"].split("-")[1:])
    numbers = [*table.drop_columns("gene").columns, *about["zscore_correlation"], about["phenotype_effective_samples"]]
    values = np.append(sites.expression, sites.table[["size", "crp", "age", "bmi"]])
    assert not np.isin(np.concatenate(numbers), values).any()


def test_results_folders_and_files_give_one_answer(sites):
    folders = [sites.folder / name for name in ("north", "south")]
    expected = afdask.meta_analyse(
        dict(zip(["north", "south"], sites.results, strict=True)), permutations=1, replicates=0
    )
    for sources in (folders, [folders[0] / "scores.parquet", folders[1] / "results.zarr"]):
        xr.testing.assert_identical(afdask.meta_analyse(sources, permutations=1, replicates=0), expected)


def test_a_changed_file_is_refused(sites, tmp_path):
    pq.write_table(
        pq.read_table(sites.folder / "north/scores.parquet").drop_columns("zscore_crp"), tmp_path / "cut.parquet"
    )
    with pytest.raises(InputError, match=r"cut\.parquet has been changed"):
        afdask.meta_analyse([tmp_path / "cut.parquet"])


def test_the_same_cohort_is_refused_in_any_guise(sites):
    north = sites.results[0]
    fewer = afdask.associate(sites.cohorts[0].isel(sample=slice(5, None)), permutations=1, refine=False)
    twins = (north, sites.folder / "north/scores.parquet", sites.folder / "north/genes.tsv", fewer)
    for twin in twins:
        with pytest.raises(InputError, match="hold the same cohort"):
            afdask.meta_analyse([sites.results[1], north, twin])
    with pytest.raises(InputError, match="from the same expression"):
        afdask.meta_analyse([north.isel(phenotype=[0]), north.isel(phenotype=[1])])
    both = afdask.meta_analyse(sites.results, **QUICK)
    with pytest.raises(InputError, match="itself a meta-analysis"):
        afdask.meta_analyse([both, north])
    with pytest.raises(InputError, match="hold the same cohort"):
        afdask.replication(both, north)


def test_strong_signal_in_independent_cohorts_is_not_taken_for_a_copy():
    signal = 10 * normal_table(0, 500, np.eye(2))
    scores = [afdask.read_scores(signal + normal_table(seed, 500, np.eye(2)), np.eye(2), 50) for seed in (1, 2)]
    assert afdask.meta_analyse(scores, **QUICK)["significant"].mean() > 0.9


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ('1 = "tumour", 0 = "normal"', '1 = "Normal", 0 = "Tumour"'),
        ('1 = "tumour", 0 = "normal"', '1 = "normal", 0 = "cancer"'),
        ('1 = "1", 0 = "0"', '1 = "0", 0 = "1"'),
        ('"mild" < "moderate" < "severe"', '"severe" < "moderate"'),
    ],
)
def test_opposite_codings_are_refused(sites, one, other):
    results = [coded(result, "status", coding) for result, coding in zip(sites.results, (one, other), strict=True)]
    for step in (afdask.meta_analyse, lambda pair: afdask.replication(*pair)):
        with pytest.raises(InputError, match=r'Phenotype "status" is binary .* signs are opposite'):
            step(results)


def test_codings_that_cannot_be_compared_get_a_warning(sites):
    north, south = sites.results
    with pytest.warns(AfdaskWarning, match="a higher value means the same"):
        afdask.meta_analyse([north, coded(south, "status", '1 = "yes", 0 = "no"')], **QUICK)
    numbered = [coded(north, "status", '1 = "1", 0 = "0"'), coded(south, "status", '1 = "2", 0 = "1"')]
    assert "status" not in " ".join(afdask.meta_analyse(numbered, **QUICK).attrs["notices"])
    with pytest.raises(InputError, match="A higher hazard"):
        afdask.meta_analyse([north, coded(south, "days", "", "continuous")])


def test_what_cannot_be_combined_is_refused_with_the_way_out(sites):
    north, south = sites.results
    renamed = south.assign_coords(gene=[name.lower() for name in south["gene"].values])
    for other, message in [
        (south.drop_vars(["zscore", "zscore_correlation"]), "earlier release.*run the same command again"),
        (south.assign_attrs(procedure="published"), "Test it again with the defaults"),
        (renamed, 'shares no feature .* "G001".* "g006"'),
        (sites.cohorts[1], "has no z-scores"),
        (afdask.read_scores(south["zscore"], south["zscore_correlation"]), r'"cohort 2" is not known.*--samples'),
    ]:
        with pytest.raises(InputError, match=message):
            afdask.meta_analyse([north, other])
    with pytest.raises(InputError, match="No cohort"):
        afdask.meta_analyse([])


def test_doubtful_sources_get_a_warning(sites):
    table = normal_table(0, 300, np.eye(2), columns=["BMI", "ldl"])
    others = normal_scores(1, 300, np.eye(2), columns=["bmi", "ldl"])
    for sources, message in [
        ([afdask.read_scores(table, np.eye(2), 9), others], 'lacks the phenotypes "bmi".*Did you mean "BMI"'),
        ([afdask.read_scores(table[(table.abs() > 2).any(axis=1)], np.eye(2))], "chosen by their results"),
        ([sites.results[0].isel(gene=slice(100))], "only 100 of the 400 tested genes"),
        ([table, normal_table(1, 300, np.eye(2), columns=["BMI", "ldl"])], "all have one weight"),
    ]:
        with pytest.warns(AfdaskWarning, match=message):
            afdask.meta_analyse(sources, permutations=1, replicates=0, refine=False)


def test_replication_follows_its_definition(sites):
    north, south = sites.results
    table = afdask.replication(sites.folder / "north", sites.folder / "south/scores.parquet")
    assert (
        set(table["gene"]) == set(north["gene"].values[north["significant"]])
        and table["pvalue"].dropna().is_monotonic_increasing
    )
    assert table["pvalue"][table.index.isin(north["gene"].values[:5])].isna().all()
    signs = (north["confirmed"] * north["direction"]).to_pandas().loc[table.index]
    expected = (signs * south["zscore"].to_pandas()).where(signs != 0).min(axis=1)[table.index]
    np.testing.assert_allclose(table["pvalue"], stats.norm.sf(expected))
    tested = table[table["pvalue"].notna()]
    np.testing.assert_allclose(tested["qvalue"], stats.false_discovery_control(tested["pvalue"]))
    is_true = sites.truth[tested.index] > 0
    assert tested["replicated"][is_true].mean() > 0.8 and tested["replicated"][~is_true].sum() <= 1
    modules = pd.DataFrame(table.attrs["modules"])
    assert len(modules) == 4 and (modules["preservation"] > 0.85).all()
    turned = (
        south["zscore"].to_pandas().groupby(north["module"].to_series()).mean() * north["module_pattern"].to_pandas()
    )
    np.testing.assert_allclose(modules["pvalue"], stats.norm.sf(turned.where(turned != 0).mean(axis=1)[1:]))
    # A false positive that happens to join a module dilutes its mean, so the power is judged on the planted genes.
    planted = north.assign(module=north["module"] * (sites.truth[north["gene"].values].to_numpy() > 0))
    assert all(each["pvalue"] < 0.01 for each in afdask.replication(planted, south).attrs["modules"])
    opposite = afdask.replication(north, south.assign(zscore=-south["zscore"]))
    assert not opposite["replicated"].any() and all(each["preservation"] < -0.85 for each in opposite.attrs["modules"])


def test_replication_controls_false_discoveries_where_only_some_phenotypes_recur(sites):
    north, shares = sites.results[0], []
    claims = (north["confirmed"] * north["direction"]).to_pandas()
    is_partial = (np.arange(400) % 2 == 0) & ((claims != 0).sum(axis=1) > 1)
    signal = 4.0 * claims.mask((claims.abs().cumsum(axis=1) == 1) & is_partial.values[:, None], 0)
    for seed in range(20):
        table = afdask.replication(north, signal + np.random.default_rng(seed).normal(size=signal.shape))
        shares.append(is_partial[table.index[table["replicated"]]].mean())
    assert is_partial.sum() > 20 and table["replicated"].sum() > 40 and np.mean(shares) < 0.05
