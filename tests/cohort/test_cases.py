"""One cohort as other tools save it, against its clean files."""

import tempfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import afdask
from afdask import InputError
from afdask.cli import main
from afdask.cohort.genes.gmt import read_gene_sets
from afdask.cohort.genes.symbols import gene_symbols
from afdask.modules.pathways.gene_sets import match_genes
from tests.cohort.made import said


@pytest.fixture(params=["python", "command"])
def case(request, shared, tmp_path, capsys):
    """The cohort from `read_cohort`, or from `afdask import`, whose refusal is raised again."""

    def case(expression="clean/expression.tsv", samples="clean/samples.csv", phenotypes="bmi,crp", **options):
        tables = samples and [shared / "cases" / name for name in samples.split("+")]
        options = {"phenotypes": phenotypes, "covariates": "age", **options}
        if request.param == "python":
            return afdask.read_cohort(shared / "cases" / expression, tables, **options)
        given = [("expression", shared / "cases" / expression), *(("samples", table) for table in tables or ())]
        given += [*options.items(), ("out", out := tempfile.mkdtemp(dir=tmp_path))]
        status = main(["import", *(f"--{name.replace('_', '-')}={value}" for name, value in given if value)])
        if status == 2:
            raise InputError(capsys.readouterr().err)
        return afdask.open_cohort(out).load()

    return case


@pytest.fixture
def clean(shared):
    return afdask.read_cohort(
        shared / "cases/clean/expression.tsv", shared / "cases/clean/samples.csv", "bmi,crp", "age"
    )


@pytest.mark.parametrize("case", ["python"], indirect=True)
@pytest.mark.parametrize(
    ("inputs", "notice"),
    [
        ({"expression": "gct-1.3.gct"}, '"bmi", "crp", "age"'),
        ({"expression": "gct-1.3.gct", "samples": None}, ""),
        ({"samples": "gct-1.3.gct"}, ""),
        ({"expression": "pandas/filtered.parquet"}, "old row numbers"),
        ({"expression": "pandas/two-level-index.parquet"}, '"visit"'),
        ({"samples": "two-tables/sample.txt+two-tables/patient.txt"}, 'through "PATIENT_ID"'),
        ({"samples": "two-tables/patient.txt+two-tables/sample.txt"}, 'through "PATIENT_ID"'),
        ({"samples": "units-and-dates.csv"}, "without their unit"),
        ({"expression": "run-paths.tsv"}, '"S01" in "D:'),
        ({"expression": "two-blocks.txt", "sample_pattern": "LFQ intensity (.+)"}, ""),
        ({"expression": "long.csv"}, 'values in "NPX"'),
        ({"samples": "geo/descriptions.txt"}, ""),
        ({"expression": "geo/packed.txt", "samples": None}, ""),
        ({"expression": "geo/carriage-return.txt", "samples": None}, ""),
        ({"samples": "types-row.tsv"}, ""),
        ({"samples": "short-rows.tsv"}, "fewer fields"),
        *(({"samples": f"samples.{kind}"}, "") for kind in ("sav", "dta", "xpt", "rds")),
        ({"expression": "expression.rds"}, ""),
        ({"expression": "both.RData", "samples": None}, ""),
        ({"expression": "both.RData", "samples": "both.RData"}, ""),
        ({"expression": "partitioned.parquet"}, ""),
        ({"expression": "expression.zarr.zip"}, ""),
        ({"samples": "stray/last-row.xlsx"}, "Z1048576"),
    ],
)
def test_as_clean(inputs, notice, case, clean):
    cohort = case(**inputs)
    for name in ("expression", "phenotype_value", "covariate_value"):
        xr.testing.assert_equal(cohort[name], clean[name])
    assert cohort.sizes["excluded_sample"] == 0
    assert notice in said(cohort)


@pytest.mark.parametrize("case", ["command"], indirect=True)
@pytest.mark.parametrize(
    "inputs",
    [
        {"expression": "gct-1.3.gct", "samples": None},
        {"expression": "both.RData", "samples": "both.RData"},
        {"expression": "long.csv"},
        {"expression": "expression.zarr.zip"},
        {"samples": "two-tables/sample.txt+two-tables/patient.txt"},
    ],
)
def test_the_command_imports_each_arrangement_of_files(inputs, case, clean):
    xr.testing.assert_equal(*(cohort[["expression", "phenotype_value"]] for cohort in (case(**inputs), clean)))


def test_names_that_differ_from_the_clean_ones(case, clean):
    assert list(case("pandas/range-index.parquet").gene.values[:2]) == ["1001", "1002"]
    for file, pattern in (("expression", None), ("with-normals", "(TCGA-..-....)-01.*")):
        cohort = case(f"barcodes/{file}.tsv", "barcodes/samples.csv", sample_pattern=pattern)
        assert_array_equal(cohort.expression, clean.expression)
        assert_array_equal(cohort.phenotype_value, clean.phenotype_value)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (["two-blocks.txt"], r"(?s)'LFQ intensity \(\.\+\)' takes 36.*'Intensity \(\.\+\)' takes 36"),
        (
            ["barcodes/with-normals.tsv", "barcodes/samples.csv"],
            r'(?s)4 identifiers.*"TCGA-ZZ-0001".*-01\.\*. takes 36',
        ),
        (["clean/expression.tsv", "stray/last-cell.xlsx"], "XFD1048576"),
        (["clean/expression.tsv", "levels.csv", "group"], "group:category=control"),
        (["clean/expression.tsv", "levels.csv", "stage"], r"stage:ordinal\."),
    ],
)
def test_refused(inputs, message, case):
    with pytest.raises(InputError, match=message):
        case(*inputs)


def test_dates_take_one_column(case, shared):
    dates = pd.read_csv(shared / "cases/units-and-dates.csv", parse_dates=["drawn"])["drawn"]
    cohort = case(samples="units-and-dates.csv", covariates="drawn")
    assert_array_equal(cohort.covariate_value[:, 0], (dates - dates.min()).dt.days)
    assert "days since" in said(cohort)


def test_counts_and_intensities(case):
    depth = case("counts/depth.tsv", transform="log-cpm")
    assert list(depth.filtered_gene_reason.values) == ["no reads"] * 10
    assert depth.sizes["gene"] == 30
    empty = case("counts/empty-sample.tsv", transform="log-cpm")
    assert empty.excluded_sample_reason.to_series().to_dict() == {"S07": "no reads"}
    assert "raw read counts" in said(case("counts/fractional.tsv"))
    zeros = said(case("intensities/zeros.tsv", transform="log2"))
    assert "--transform intensity" in zeros and "read counts" not in zeros
    assert said(case("intensities/gaps.tsv", transform="log2")) == ""
    xr.testing.assert_equal(*(case(f"intensities/{name}.tsv", transform="intensity") for name in ("zeros", "gaps")))


def test_studies_that_a_reader_must_notice(case):
    def study(name, phenotypes="bmi,crp", **options):
        return case(f"studies/{name}/expression.tsv", f"studies/{name}/samples.csv", phenotypes, **options)

    with pytest.raises(InputError, match=r"(?s)survival=0.*survival=1"):
        study("censorship", "time+censorship:survival")
    counted = study("tallies-and-spike-ins", transform="log-cpm")
    assert list(counted.gene.values) == [f"GENE{at}" for at in range(1, 41)]
    assert '"_lowaqual"' in said(counted) and '"ERCC-00074"' in said(counted)
    worded = study("words-for-missing", transform="intensity")
    assert worded.phenotype_value.isnull().sum() == 2
    assert all(f'"{word}"' in said(worded) for word in ("not collected", "not applicable", "Missing Value"))


def test_gene_sets(case, clean, shared):
    cases = shared / "cases"
    assert read_gene_sets(cases / "no-description.gmt") == read_gene_sets(cases / "clean/sets.gmt")
    for matrix, sets, notice in (
        ("expression", "versioned", "Versions were ignored"),
        ("with-symbols", "versioned", "Versions were ignored"),
        ("with-symbols", "clean", "through the symbols"),
    ):
        _, (found,) = match_genes(case(f"versioned/{matrix}.tsv"), cases / sets / "sets.gmt", None, 5, 500)
        assert list(found.members.sum(axis=1)) == [12, 12, 20]
        assert notice in found.notice
    assert list(gene_symbols(case("versioned/with-symbols.tsv")).values()) == list(clean.gene.values)


def mirna(shared, phenotypes, covariates):
    folder = shared / "data/lung-mirna"
    files = folder / "counts.txt.gz", folder / "samples.tsv"
    return afdask.read_cohort(*files, phenotypes, covariates, gene_column="V5", transform="counts")


def test_tmm_equals_edger(shared):
    cohort = mirna(shared, "age,GENDER,Protocol", ())
    reference = pd.read_csv(shared / "reference/lung-mirna/tmm.tsv", sep="\t", index_col=0).loc[cohort.sample.values]
    counts = pd.read_csv(shared / "data/lung-mirna/counts.txt.gz", sep="\t", index_col="V5")
    counts = counts.loc[cohort.gene.values, cohort.sample.values].to_numpy()
    assert counts.shape == (511, 351)
    assert_array_equal(counts.sum(axis=0), reference["library_size"])
    sizes = 1e6 * (counts[0] + 0.5) / 2 ** cohort.expression.values[0] - 1
    assert_allclose(sizes / reference["library_size"], reference["tmm_factor"], rtol=0, atol=1e-6)


def test_the_marginal_z_follows_voom(shared):
    from scipy.stats import norm

    traits = ["fev1pd1a", "perdlco", "ratiopre"]
    cohort = mirna(shared, traits, "age,GENDER,Protocol")
    assert "--subject" not in said(cohort)
    result = afdask.associate(cohort, permutations=5, refine=False, robust=False)
    reference = pd.read_csv(shared / "reference/lung-mirna/genes.tsv", sep="\t", index_col=0)
    z = (norm.isf(result.marginal_pvalue / 2) * result.direction).to_pandas()
    for trait in traits:
        assert z[trait].corr(reference[f"voom_t_{trait}"]) >= 0.98


def test_undeclared_subjects_of_the_gut_cohort(shared, breast, mouse):
    taxa = pd.read_csv(shared / "data/gut/taxa.tsv.gz", sep="\t", index_col=0)
    table = pd.read_csv(shared / "data/gut/samples.tsv", sep="\t")
    random, subjects = np.random.default_rng(0), table.groupby("subject")["age"]
    table["drawn"] = subjects.transform(lambda _: random.normal())
    table["drifting"] = subjects.transform(lambda visits: random.normal(size=len(visits)).cumsum())
    for phenotype in ("dysbiosis", "drawn", "drifting"):
        assert "(--subject subject)" in said(afdask.read_cohort(taxa, table, phenotype))
    assert "--subject" not in said(afdask.read_cohort(taxa, table, "drawn", subject="subject"))
    assert "--subject" not in said(breast) + said(mouse)
