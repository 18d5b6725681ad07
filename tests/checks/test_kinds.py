"""Each kind of fault, in several guises, and what happens when its advice is followed."""

import re

import numpy as np
import pandas as pd
import pytest

import afdask
from afdask.checks.faults.far_values import suspects
from tests.checks.made import confounded, false_share, findings, offered, only, study

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

COLUMNS = {
    "age": lambda random, count: random.integers(30, 80, count),
    "bmi": lambda random, count: random.lognormal(3.3, 0.15, count).round(1),
    "z": lambda random, count: random.normal(size=count).round(2),
    "crp": lambda random, count: random.lognormal(1, 1, count).round(2),
    "yes": lambda random, count: np.arange(count) % 2,
    "score": lambda random, count: 1 + np.arange(count) % 5,
    "nodes": lambda random, count: random.negative_binomial(0.8, 0.25, count),
}


@pytest.mark.parametrize("samples", [40, 300])
@pytest.mark.parametrize(
    ("kind", "codes", "declared"),
    [
        *(("age", codes, "covariate") for codes in ([999], [-1, -3], [640], [888, -7, 9999], [-99] * 8)),
        *(("bmi", [0, 0], "covariate"), ("bmi", [273.4], ""), ("bmi", [99] * 3, ""), ("crp", [-1], "covariate")),
        *(
            ("z", [-9] * 4, ""),
            ("z", [-7], ""),
            ("z", [31.7, -44.1], "covariate"),
        ),
        *(("crp", [9999], ""), ("nodes", [999], ":count")),
        *(("yes", [9] * 3, ""), ("yes", [99] * 12, ""), ("yes", [-1], "covariate"), ("score", [9, 9], ":ordinal")),
    ],
)
def test_values_far_from_the_rest(kind, codes, declared, samples):
    matrix, table, random = study(samples, 20)
    table["x"] = COLUMNS[kind](random, samples).astype(float)
    table.iloc[3 : 3 + len(codes), -1] = codes
    named = ("y", "x") if declared == "covariate" else (f"y,x{declared}",)
    finding = only("far_values", findings(matrix, table, *named))
    assert '"x"' in finding["where"] and f'"s3" has {codes[0]:g}' in finding["what"]
    assert finding["what"].startswith(f"{len(codes)} value")
    mended = table["x"].mask(table["x"].isin(codes)) if samples > 100 or kind == "yes" else table["x"].rank().round()
    assert findings(matrix, table.assign(x=mended), *named).empty


def test_skewed_and_designed_columns_are_not_suspect():
    random = np.random.default_rng(0)
    shapes = [*COLUMNS.values(), lambda random, count: random.lognormal(0, 2, count)]
    shapes += [lambda random, count: random.exponential(20, count) * (random.random(count) < 0.4)]
    with np.errstate(all="ignore"):
        rates = [np.mean([suspects(1.0 * make(random, count)).any() for count in (30, 200) * 50]) for make in shapes]
        assert np.mean(rates) < 0.01
        for doses in ([0, 1, 10, 100], [50, 150, 1500, 2000], [0, 1, 3, 9], [-1, 0, 1], [0, 0, 0, 0, 0, 0, 0, 1]):
            assert not suspects(np.repeat(doses, 8).astype(float)).any()


@pytest.mark.parametrize(
    ("codes", "share", "level", "transform"),
    [
        *(([999], 0.08, 20, None), ([0], 0.05, 7, None), ([0], 0.3, 12, "inverse-normal"), ([-999], 0.002, 0, None)),
        *(([40], 0.1, 25, None), ([-9, 9999], 0.02, 3, None), ([65535], 0.02, 300, "log2"), ([-1], 0.05, 9, None)),
    ],
)
def test_a_code_in_the_matrix(codes, share, level, transform):
    matrix, table, random = study()
    matrix = (matrix - 9 + level).round(3)
    for code in codes:
        matrix = matrix.mask(random.random(matrix.shape) < share, code)
    finding = only("matrix_codes", findings(matrix, table, transform=transform))
    assert f"exactly {' and '.join(map(str, codes))}," in finding["what"]
    assert findings(matrix.mask(matrix.isin(codes)), table, transform=transform, max_missing=0.5).empty


def test_values_that_recur_by_nature_are_no_codes():
    matrix, table, random = study()
    genotypes = pd.DataFrame(random.binomial(2, random.uniform(0.1, 0.5, (150, 1)), (150, 80)), *matrix.axes)
    counts = matrix * 0 + random.poisson(np.exp(random.normal(1, 2, (150, 1))), (150, 80))
    for values in (genotypes, np.log2(1 + counts), matrix.clip(lower=8), matrix.rank(axis=1) / 80, matrix.round()):
        assert findings(values, table).empty
    only("matrix_codes", findings(genotypes.mask(random.random(genotypes.shape) < 0.03, 9), table))


def test_heterozygotes_of_rare_variants_are_no_code():
    matrix, table, random = study(samples=400)
    genotypes = pd.DataFrame(random.binomial(2, random.uniform(0.05, 0.1, (150, 1)), matrix.shape), *matrix.axes)
    assert "matrix_codes" not in findings(genotypes, table).index


@pytest.mark.parametrize(("name", "is_subject"), [("sample_pair", True), ("TumourPair", True), ("impairment", False)])
def test_a_score_is_no_column_of_pairs_for_the_letters_in_its_name(name, is_subject):
    matrix, table, random = study()
    score = random.integers(20, size=80)
    matrix, table = confounded(matrix, table.assign(**{name: score}), score, random)
    assert ("undeclared_subjects" in findings(matrix, table).index) == is_subject


@pytest.mark.parametrize(("depth", "transform"), [(1e-3, "counts"), (0.015, "log-cpm"), (1e-4, "intensity")])
def test_a_failed_library(depth, transform):
    matrix, table, random = study(40)
    depths = random.lognormal(0, 0.4, 40) * np.where(np.isin(np.arange(40), [7, 30]), depth, 1)
    counts = (np.exp(matrix / 2 + (10 if transform == "intensity" else 2)) * depths).round()
    cohort = afdask.read_cohort(counts, table, "y", transform=transform)
    assert '"s7", "s30".' in only("failed_samples", afdask.check(cohort).set_index("check"))["what"]
    assert findings(counts, table.drop(["s7", "s30"]), transform=transform).empty
    assert afdask.check(cohort.drop_sel(sample=["s7", "s30"])).empty


def test_samples_that_are_nearly_empty_or_far_in_most_genes():
    matrix, table, _ = study()
    assert '"s5"' in only("outlying_samples", findings(matrix.assign(s5=matrix["s5"] - 8), table))["what"]
    assert '"s5"' in only("failed_samples", findings(matrix.assign(s5=matrix["s5"][:12]), table))["what"]


@pytest.mark.parametrize(
    ("samples", "runs", "copied", "noise"), [(30, 3, 30, 0.2), (12, 2, 12, 0.3), (60, 2, 1, 0), (600, 2, 4, 0.3)]
)
def test_near_copies(samples, runs, copied, noise):
    matrix, table, random = study(samples)
    rows = random.permutation([*range(samples), *list(range(copied)) * (runs - 1)])
    names = [f"run{at}" for at in range(len(rows))]
    matrix = matrix.iloc[:, rows].set_axis(names, axis=1) + noise * random.normal(size=(150, len(rows)))
    table = table.iloc[rows].set_axis(names)
    finding = only("near_copies", findings(matrix, table))
    assert finding["what"].startswith(f"{copied * runs} of {len(rows)} samples") and "subject" in finding["what_to_do"]
    assert findings(matrix, table.assign(who=rows), subject="who").empty
    assert findings(matrix, table[~pd.Index(rows).duplicated()]).empty
    assert "another subject" in only("near_copies", findings(matrix, table.assign(who=names), subject="who"))["what"]


def test_the_conditions_of_a_small_experiment_are_no_copies():
    matrix, table, random = study(6)
    treated = np.arange(6) % 2
    assert findings(matrix + np.outer(random.normal(0, 30, 150), treated), table.assign(y=treated)).empty


def test_pairs_that_are_a_covariate_are_no_copies():
    matrix, table, random = study(40)
    pairs = np.arange(40) // 2
    matrix += 6 * random.normal(size=(150, 20))[:, pairs]
    assert findings(matrix, table.assign(pair=pairs), "y", "pair:category").empty


def test_noisy_replicates_show_in_their_repeated_rows():
    matrix, table, random = study(30)
    rows, names = np.arange(90) // 3, [f"run{at}" for at in range(90)]
    matrix = matrix.iloc[:, rows].set_axis(names, axis=1) + random.normal(size=(150, 90))
    table = table.iloc[rows].set_axis(names)
    assert "90 samples fall into 30 sets" in only("repeated_rows", findings(matrix, table, "y", "height"))["what"]
    assert findings(matrix, table.assign(who=rows), "y", "height", subject="who").empty
    designed = table.assign(dose=rows // 3, time=rows % 3)
    assert findings(matrix, designed[["dose", "time"]], "dose", "time").empty


def test_replicates_with_a_column_get_one_warning_that_names_it():
    matrix, table, random = study(30)
    rows, names = np.arange(90) // 3, [f"run{at}" for at in range(90)]
    matrix = matrix.iloc[:, rows].set_axis(names, axis=1) + 0.2 * random.normal(size=(150, 90))
    table = table.iloc[rows].set_axis(names).assign(tube=[f"T{row}" for row in rows])
    subject = offered("subject", only("undeclared_subjects", findings(matrix, table)))
    assert false_share(afdask.read_cohort(matrix, table, "y")) > 0.08
    assert subject == "tube" and false_share(afdask.read_cohort(matrix, table, "y", subject=subject)) < 0.04


@pytest.mark.parametrize(
    ("samples", "values", "shape", "kind"),
    [
        (48, [1, 2, 3, 4], lambda x: x % 2, "category"),
        (120, [2018, 2019, 2021], lambda x: x == 2019, "category"),
        (240, range(101, 121), lambda x: np.sin(x**2), "category"),
        (150, np.linspace(20, 80, 150), lambda x: (x - 45) ** 2, "spline"),
        (400, range(20, 60), lambda x: np.abs(x - 42), "spline"),
        (200, np.geomspace(1, 300, 200), np.log, "spline"),
    ],
)
def test_a_covariate_that_is_no_straight_line(samples, values, shape, kind):
    matrix, table, random = study(samples)
    table["x"] = np.resize(values, samples)
    matrix, table = confounded(matrix, table, shape(table["x"].values), random)
    advice = only("covariate_shapes", findings(matrix, table, "y", "height,x"))["what_to_do"]
    declared = re.search(r"Write it as (\S+)", advice)[1]
    assert declared == f"x:{kind}"
    mended = afdask.read_cohort(matrix, table, "y", ["height", declared])
    assert afdask.check(mended).empty
    assert false_share(mended) < 0.04 < false_share(afdask.read_cohort(matrix, table, "y", "height,x"))


def test_a_bend_of_the_phenotype_alone_is_harmless():
    matrix, table, _ = study(200)
    table["y"] += (table["height"] - 170) ** 2 / 200
    assert findings(matrix[15:] + np.outer(np.arange(135) < 60, table["y"]), table, "y", "height").empty


@pytest.mark.parametrize("form", ["text", "numbered", "measured", "dated", "gaps", "among hundreds"])
def test_an_unused_column_that_explains_the_findings(form):
    matrix, table, random = study(120)
    batch, others = np.arange(120) % 6, 300 if form == "among hundreds" else 12
    cause = random.normal(size=120) if form in ("measured", "gaps") else np.array([1, -1, 2, -2, -1, 1])[batch]
    matrix, table = confounded(matrix, table, cause, random)
    # Further measures of the phenotype are more closely correlated with it than the cause is.
    table = table.join(pd.DataFrame({f"c{at}": table["y"] + random.normal(size=120) for at in range(others)}))
    table["it"] = {
        "numbered": batch + 1,
        "measured": cause,
        "gaps": np.where(np.arange(120) < 9, np.nan, cause),
        "dated": [f"2021-0{at + 1}-15" for at in batch],
    }.get(form, [f"plate {at}" for at in batch])
    finding = only("unused_columns", findings(matrix, table))
    assert 'With "it" as a covariate' in finding["what"] and ("9 samples" in finding["what_to_do"]) == (form == "gaps")
    mended = afdask.read_cohort(matrix, table, "y", offered("covariates", finding))
    assert afdask.check(mended).empty and false_share(mended) < 0.04


def test_a_batch_that_determines_the_phenotype_is_not_offered_as_a_covariate():
    matrix, table, random = study(96)
    plate = np.arange(96) // 24
    matrix += random.normal(size=(150, 4))[:, plate]
    finding = only("unused_columns", findings(matrix, table.assign(y=plate // 2, plate=np.array(list("ABCD"))[plate])))
    assert "no adjustment can tell them apart" in finding["what_to_do"] and "--covariates" not in finding["what_to_do"]


@pytest.mark.parametrize(("genes", "check"), [(150, "unused_columns"), (12, "unadjusted_batches")])
def test_a_few_large_studies_are_a_covariate_and_no_subjects(genes, check):
    matrix, table, random = study(200, genes)
    source = np.arange(200) % 5
    matrix, table = confounded(matrix, table, source * 0.0 + (source == 1) - (source == 3), random)
    finding = only(
        check, findings(matrix[: genes if genes > 12 else 9], table.assign(studyID=[f"S{at}" for at in source]))
    )
    assert offered("covariates", finding) == "studyID:category" and "--subject" not in finding["what_to_do"]


@pytest.mark.parametrize(("samples", "genes"), [(60, 300), (250, 2500)])
def test_a_hidden_factor(samples, genes):
    matrix, table, random = study(samples, genes)
    batch = random.normal(size=samples)
    spoilt, tied = confounded(matrix, table, batch, random)
    cohort = afdask.read_cohort(spoilt, tied, "y")
    assert "--hidden-factors" in only("hidden_factor", afdask.check(cohort).set_index("check"))["what_to_do"]
    mended = afdask.add_factors(cohort)
    assert afdask.check(mended).empty and false_share(mended) < 0.04 < false_share(cohort)
    assert findings(spoilt, table).empty  # The phenotype does not follow it.
    assert findings(matrix + np.outer(random.normal(size=genes), table["y"]), table).empty  # It is the phenotype.


@pytest.mark.parametrize(("lacking", "states"), [(1.0, ("Alive", "Dead")), (0.7, (0, 1))])
def test_times_that_only_the_dead_have(lacking, states):
    matrix, table, random = study()
    dead, days = np.arange(80) % 2, random.integers(10, 900, 80)
    empty = (dead == 0) & (random.random(80) < lacking)
    table = table.assign(
        state=np.array(states)[dead], os=np.where(empty, np.nan, days), seen=np.where(empty, days, np.nan)
    )
    finding = only("missing_times", findings(matrix, table, "os+state:survival"))
    assert f"empty or 0 for {empty.sum()} of the 40" in finding["what"] and '"seen"' in finding["what_to_do"]
    only("missing_times", findings(matrix, table.fillna({"os": 0}), "os+state:survival"))
    assert findings(matrix, table.assign(os=table["os"].fillna(table["seen"])), "os+state:survival").empty
    assert findings(matrix, table.assign(os=np.where(random.random(80) < 0.3, np.nan, days)), "os+state:survival").empty


@pytest.mark.parametrize(
    ("identifier", "usual", "other", "differs", "is_whole"),
    [
        ("TCGA-AB-{:04}", "-01A-11R", "-11B-01R", False, False),
        ("TCGA.AB.{:04}", ".06", ".10", False, True),
        ("P{:03}", "_Tumor", "_Normal", False, False),
        ("P{:03}", "-T", "-N", False, True),
        ("P{:03}", "_liver.bam", "_blood.bam", True, False),
        ("P{:03}", "_v1", "_v3", True, False),
    ],
)
def test_samples_of_another_kind(identifier, usual, other, differs, is_whole):
    matrix, table, random = study(50)
    marked, people = np.isin(np.arange(50), [4, 9, 33]), [identifier.format(at) for at in range(50)]
    names = [person + (other if is_other else usual) for person, is_other in zip(people, marked, strict=True)]
    matrix = (matrix + differs * np.outer(random.normal(0, 2, 150), marked)).set_axis(names, axis=1)
    table = table.set_axis(names if is_whole else people)
    finding = only("sample_names", findings(matrix, table))
    assert re.findall(r'"([^"]+)"', finding["what"].partition("They are")[2]) == [names[at] for at in (4, 9, 33)]
    assert findings(matrix, table[~marked]).empty and findings(matrix, table.assign(kind=marked), "y", "kind").empty


def test_names_that_differ_without_consequence_get_no_warning():
    matrix, table, _ = study(50)
    people = [f"TCGA-AB-{at:04}" for at in range(50)]
    names = [person + ("-01A" if at % 9 else "-01B") for at, person in enumerate(people)]
    assert findings(matrix.set_axis(names, axis=1), table.set_axis(people)).empty


@pytest.mark.parametrize("names", ["lineages", "plain", "one total"])
def test_rows_that_are_sums_of_others(names):
    matrix, table, _ = study(30, 60)
    species = (100 * np.exp(matrix) / np.exp(matrix).sum()).round(5)
    genera = species.groupby(np.arange(60) // (60 if names == "one total" else 4)).sum()
    if names == "lineages":  # As with reads that were assigned to a genus alone.
        species.index, genera = [f"g__{at // 4};s__{at}" for at in range(60)], 1.1 * genera.add_prefix("g__", axis=0)
    elif names == "one total":
        genera = species[:25].sum().to_frame("Firmicutes").T
    ranks = pd.concat([species[:30], genera.rename(str), species[30:]])
    only("summed_rows", findings(ranks, table, transform="inverse-normal"), "notice")
    assert findings(species, table, transform="inverse-normal").empty


@pytest.mark.parametrize("transform", ["intensity", None])
def test_most_genes_are_left_out_for_their_gaps(transform):
    matrix, table, random = study()
    gaps = random.random(matrix.shape) < np.linspace(0, 0.55, 150)[:, None]
    matrix = (2 ** (matrix + 8)).round().mask(gaps, 0) if transform else matrix.mask(gaps)
    finding = only("dropped_genes", findings(matrix, table, transform=transform))
    assert (
        finding["what"].startswith(f"{(gaps.mean(axis=1) > 0.2).sum()} of the 150") and "max_missing" in finding["what"]
    )
    mended = afdask.read_cohort(
        matrix, table, "y", transform=transform, max_missing=float(offered("max-missing", finding))
    )
    left_out = afdask.associate(mended, permutations=1, refine=False).sizes["excluded_gene"]
    assert afdask.check(mended).empty and f"leaves out {left_out}." in finding["what_to_do"]


@pytest.mark.parametrize(("power", "zeros"), [(-2, 0), (8, 0), (8, 0.05), (0, 0.05)])
def test_a_transform_that_is_offered_draws_no_further_advice(power, zeros):
    matrix, table, random = study()
    raw = (2 ** (matrix + power)).round().mask(random.random(matrix.shape) < zeros, 0)
    finding = only("scale", findings(raw, table))
    for transform in re.findall(r"--transform (\w+)", finding["what_to_do"]):
        assert findings(raw, table, transform=transform).empty
    assert findings(raw, table, transform="intensity").empty
