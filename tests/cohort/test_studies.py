"""Subjects, units and dates, what transforms leave out, and the limit on covariates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from afdask import InputError, import_cohort, read_cohort
from tests.cohort.made import assert_holds, make_expression, said


def test_subjects_are_stored_and_a_sample_without_one_is_left_out(read, expression, samples):
    assert "subject" not in read() and "subject" not in read().attrs
    samples = samples.sort_values("id").assign(Donor=[None, *["1.1"] * 6, *["1.10"] * 7])
    cohort = read(samples=samples, subject="donor", max_missing=0.5)
    assert list(cohort.subject.values) == list(samples["Donor"][1:])
    assert cohort.excluded_sample_reason.to_series().to_dict() == {"MB-000": "no subject"}
    assert (cohort.attrs["subject"], cohort.attrs["max_missing"]) == ("Donor", 0.5)
    for share in (-0.1, 20, "0.2", True, np.nan):
        with pytest.raises(InputError, match="--max-missing"):
            read(max_missing=share)


@pytest.mark.parametrize(
    ("title", "size", "genes", "phenotype", "warned"),
    [
        ("pair", 2, 1, "case and control", True),
        ("FID", 4, 0.6, "shared", True),
        ("grp", 3, 1, "shared", True),
        ("subject", 3, 0, "shared", False),
        ("subject", 3, 1, "own", False),
        ("subject", 1, 1, "shared", False),
    ],
)
def test_undeclared_subjects(title, size, genes, phenotype, warned):
    random, groups = np.random.default_rng(0), np.arange(120) // size
    names = [f"s{at}" for at in range(120)]
    matrix = pd.DataFrame(
        genes * random.normal(size=(50, 120))[:, groups] + random.normal(size=(50, 120)), columns=names
    )
    own = random.normal(size=120)
    values = {"case and control": np.arange(120) % 2, "shared": own + 1.5 * random.normal(size=120)[groups], "own": own}
    table = pd.DataFrame({title: groups + 1, "y": values[phenotype]}, names)
    assert (f"(--subject {title})" in said(read_cohort(matrix, table, "y"))) == warned


def test_a_measurement_that_the_genes_follow_is_no_subject():
    random, names = np.random.default_rng(0), [f"s{at}" for at in range(300)]
    age = random.integers(20, 80, 300)
    matrix = pd.DataFrame(age / 10 + random.normal(size=(50, 300)), columns=names)
    table = pd.DataFrame({"age": age, "y": age + random.normal(size=300)}, names)
    assert "--subject" not in said(read_cohort(matrix, table, "y"))


def test_the_limit_on_covariate_columns():
    names = [f"s{at}" for at in range(1200)]
    pairs = [f"p{at // 2}" for at in range(1200)]
    table = pd.DataFrame(
        {"y": range(1200), "pair": pairs, "a": np.arange(1200) % 300, "b": np.arange(1200) % 299}, names
    )
    for covariates in ("pair", "a:category,b:category"):
        with pytest.raises(InputError, match=r"limit is 500.*--subject"):
            read_cohort(pd.DataFrame([range(1200)], ["TP53"], names), table, "y", covariates)


@pytest.mark.parametrize(
    "forms", [["{} y"], ["{} (years)"], ["{}yrs", "{} Years"], ["{}%"], ["{} kg/m2", "{}"] + ["{} kg/m2"] * 5]
)
def test_units_are_dropped(forms, read, expression, samples):
    written = {
        name: [forms[at % len(forms)].format(x) for at, x in enumerate(samples[name])] for name in ("size", "age")
    }
    cohort = read(samples=samples.assign(**written).astype({"age": "category"}))
    assert_holds(cohort, expression, samples)
    assert said(cohort).count("without their unit") == 2


@pytest.mark.parametrize(
    "levels",
    [("1A", "2A"), ("1st", "2nd"), ("None", "10 mg"), ("1-Male", "2-Female"), ("NovaSeq 6000", "NovaSeq 5000")],
)
def test_levels_that_start_with_a_number_stay_levels(levels, read, samples):
    cohort = read(samples=samples.assign(site=levels * 7), covariates="site")
    assert list(cohort.covariate.values) == [f"site={max(levels)}"]


def test_times_in_several_units_are_levels_only_if_declared(read, samples):
    samples = samples.assign(site=["6 h", "6 d"] * 7)
    with pytest.raises(InputError, match=r"different units.*site:category"):
        read(samples=samples)
    assert list(read(samples=samples, covariates="site:category").covariate.values) == ["site=6 h"]


@pytest.mark.parametrize(
    "form",
    [
        *(None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%FT%TZ", "%Y%m%d", "%d-%b-%y"),
        *("%m/%d/%y", "%F %T+02:00", "%F %T CET", "%d%b%Y:%T", "%A, %dth %B %Y", "%Y年%m月%d日"),
    ],
)
def test_dates_are_days(form, read, samples):
    dates = pd.Timestamp("2019-01-20") + pd.to_timedelta(samples["days"], "D")
    cohort = read(
        samples=samples.assign(drawn=dates.dt.strftime(form) if form else dates), phenotypes="size", covariates="drawn"
    )
    assert_array_equal(
        cohort.covariate_value.sel(sample=samples["id"].values)[:, 0], samples["days"] - samples["days"].min()
    )


@pytest.mark.parametrize(
    ("dates", "phenotype", "message"),
    [
        (("01/02/2020", "03/04/2020"), "size", "day or month may come first"),
        (("20-02-13", "21-04-14"), "size", "may come first"),
        (("13/02/55", "14/04/20"), "size", "without their century"),
        (("2020-01-02", "2020-03-04"), "drawn+dead:survival", "holds dates"),
    ],
)
def test_dates_that_cannot_be_used(dates, phenotype, message, read, samples):
    with pytest.raises(InputError, match=message):
        read(samples=samples.assign(drawn=dates * 7), phenotypes=phenotype, covariates="drawn")


@pytest.fixture
def counts():
    counts = (make_expression(genes=30).fillna(3) ** 2 + 20).round().rename(index={"GENE5": "GENE4"})
    counts.iloc[2], counts.iloc[5], counts["MB-003"] = 0, 1, 0
    return counts.assign(symbol=counts.index.str.lower())


@pytest.mark.parametrize(("transform", "filtered"), [("counts", ["GENE2", "GENE4#2"]), ("log-cpm", ["GENE2"])])
def test_genes_and_samples_without_reads(transform, filtered, counts, read, samples, tmp_path):
    cohort = read(counts, phenotypes="size", transform=transform)
    assert list(cohort.filtered_gene.values) == filtered
    assert cohort.excluded_sample_reason.to_series().to_dict() == {"MB-003": "no reads"}
    assert list(cohort.gene_annotation.values[:, 0]) == [name.lower() for name in cohort.gene_name.values]
    without = read(counts.drop(columns="MB-003"), phenotypes="size", transform=transform)
    xr.testing.assert_equal(cohort.drop_dims("excluded_sample"), without.drop_dims("excluded_sample"))
    imported = import_cohort(counts, samples, "size", "age,site", out=tmp_path / "a", transform=transform)
    xr.testing.assert_identical(imported.compute(), cohort)
    with pytest.raises(InputError, match="every gene is left out"):
        read(counts.iloc[:, :-1] * 0, transform=transform)


def test_tmm_undoes_a_change_in_composition(read, expression):
    """Two abundant genes rise tenfold in half of the samples, and no other gene changes."""
    counts = pd.DataFrame(np.outer(np.arange(1, 41) * 1e5, np.arange(1, 15)), columns=expression.columns)
    counts.iloc[-2:, ::2] *= 10
    assert_allclose(np.ptp(read(counts, transform="counts").expression.values[:-2], axis=1), 0, atol=1e-4)
    assert np.ptp(read(counts, transform="log-cpm").expression.values[0]) > 0.8


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("plain", [False, True])
def test_a_cohort_survives_netcdf_and_zarr(plain, counts, read, tmp_path):
    cohort = read(phenotypes="size", covariates=()) if plain else read(counts, transform="counts", subject="site")
    cohort.to_netcdf(tmp_path / "a.nc")
    cohort.to_zarr(tmp_path / "a.zarr")
    for back in (xr.load_dataset(tmp_path / "a.nc"), xr.open_zarr(tmp_path / "a.zarr")):
        xr.testing.assert_equal(back, cohort)
        assert {key: np.ravel(value).tolist() for key, value in back.attrs.items()} == {
            key: np.ravel(value).tolist() for key, value in cohort.attrs.items()
        }


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (("1 Sept 2020", "3. März 2021", "2 de octubre de 2020"), (0, 183, 31)),
        (("01/2020", "03/2020", "2021-01"), (0, 60, 366)),
        (("Mon Jan 6 00:00:00 2020", "Tue Jan 7 12:00:00 2020", "Sat Feb 1 00:00:00 2020"), (0, 1.5, 26)),
        (("8:30", "12:00", "2:15 PM"), (8.5, 12, 14.25)),
    ],
)
def test_further_ways_to_write_a_time(cells, numbers, read, samples):
    cohort = read(samples=samples.sort_values("id").assign(drawn=(cells * 5)[:14]), covariates="drawn")
    assert cohort.covariate_value.values[:3, 0] == pytest.approx(numbers)


def test_a_date_is_never_a_number_with_a_unit(read, samples):
    cohort = read(samples=samples.assign(drawn=[f"{at % 7 + 1} maja 2020" for at in range(14)]), covariates="drawn")
    assert cohort.sizes["covariate"] == 6


def test_a_factor_of_numbers_is_not_silently_continuous(read, samples):
    cohort = read(samples=samples.assign(arm=pd.Categorical(np.arange(14) % 3)), phenotypes="arm", covariates=())
    assert "arm:ordinal" in said(cohort)


def test_the_other_levels_of_a_category_are_no_gaps(read, samples):
    cohort = read(
        samples=samples.assign(site=[None, *samples["site"][1:]]), phenotypes="size,site:category=north", covariates=()
    )
    assert "Missing: site for 1." in said(cohort)
