"""The output folder, for whole runs, partial runs and the edges."""

import html
import json
import re
import shutil
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import afdask
from afdask.checks.findings import Review
from afdask.checks.review import reviewed
from afdask.cli import main
from afdask.cli.analysis import run
from afdask.pipeline.results import save_result
from afdask.report.excerpt import figure_cohort
from afdask.report.figures.gallery import CAPTIONS
from afdask.report.figures.selection import MOST_SAMPLES
from afdask.report.figures.style import figure_bytes
from afdask.report.files import write_outputs
from afdask.report.page import data as page_data
from afdask.report.page.methods import methods, references
from afdask.report.page.prose import findings
from afdask.report.provenance import command_line, python_call
from afdask.report.tables import module_table
from afdask.schema import encode_patterns
from afdask.simulation.planted import planted_cohort
from afdask.storage.folder import claim
from afdask.storage.location import Location
from afdask.storage.stores import read_dataset, write_dataset
from tests.modules.made_up import blocks, many_phenotypes, result_of
from tests.support import ROOT

SECTIONS = ["Checks", "Findings", "Modules", "Phenotypes", "Genes", "Figures", "Pathways", "Left out", "Methods"]
TEST_FILES = {"genes.tsv", "excluded.tsv", "report.html"} | {
    f"figures/{name}.png" for name in ("qq", "histogram", "evidence", "patterns", "signed_evidence")
}
COHORT_FILES = {"figures/cohort.png", "scores.parquet"}
MODULE_FILES = {
    "module_scores.tsv",
    "modules.tsv",
    "enrichment.tsv",
    "figures/modules.png",
    "figures/comembership.png",
    "figures/pathways.png",
}


def contents(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def report_text(folder):
    """The words of a report that has all its sections."""
    source = (folder / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", source) == SECTIONS
    text = html.unescape(re.sub(r"(?s)<(script|style).*?</\1>|<.*?>", " ", source))
    assert not re.search(r"\b(nan|None(?! of))\b", text)
    return " ".join(text.split())


def finish(cohort, result, folder, **options):
    """The remaining steps, by way of stores as in a run."""
    result = afdask.find_modules(result, **options)
    stores = Location.of(folder) / "stores"
    write_dataset(result, stores / "result", "result")
    write_dataset(figure_cohort(cohort, result), stores / "cohort", "cohort")
    result, small = (read_dataset(stores / kind, kind) for kind in ("result", "cohort"))
    stores.remove()
    genes = result["gene"].values
    pathways = afdask.enrich(result, {"first": genes[:20], "rest": genes[20:]})
    write_outputs(result, Location.of(folder), cohort=small, pathways=pathways)
    return report_text(folder)


def test_a_whole_run_has_every_file_and_states_its_parameters(study):
    assert set(contents(study.out)) == TEST_FILES | COHORT_FILES | MODULE_FILES
    text = report_text(study.out)
    advice = [finding.message for finding in Review.recorded(study.result.attrs).findings]
    for words in (
        f"Findings {int(study.result['significant'].sum())} of the 399 tested genes are associated",
        "Its top pathway is “=<i>first $x^$</i>”",
        "399 genes in 199 samples",
        "Cox regression for days), adjusted for age",
        "pooled 100 permutations",
        "20 bootstrap resamples",
        "doi:10.3390/genes14040798",
        "1 sample",
        "G400",
        "For survival, + means a higher hazard.",
        "an effect on your scale and its weight have opposite signs",
        "This file holds sample-level values",
        *(notice for notice in study.result.attrs["notices"] if notice not in advice),
    ):
        assert words in text
    assert not re.search(r"(src|href)=\"(?!data:|#)|url\(|@import", (study.out / "report.html").read_text("utf-8"))


def test_pdfs_come_on_request_beside_the_same_files(study, tmp_path):
    excerpt = figure_cohort(study.cohort, study.result)
    write_outputs(study.result, Location.of(tmp_path), excerpt, study.pathways, pdf=True)
    files, expected = contents(tmp_path), contents(study.out)
    assert {name: files.pop(name) for name in expected} == expected
    assert set(files) == {name.replace(".png", ".pdf") for name in expected if name.endswith(".png")}
    assert all(content.startswith(b"%PDF") and b"/Type3" not in content for content in files.values())


def test_the_figures_are_those_of_the_public_functions(study):
    arguments = {"cohort": [study.cohort], "modules": [study.cohort, study.result], "pathways": [study.pathways]}
    for name in CAPTIONS:
        figure = getattr(afdask.plot, name)(*arguments.get(name, [study.result]))
        assert figure_bytes(figure) == (study.out / f"figures/{name}.png").read_bytes(), name


def test_a_run_that_loses_its_folder_while_tasks_work_changes_no_output(study, tmp_path):
    def lose_the_lease(graph, keys, **_):
        shutil.rmtree(tmp_path / ".afdask-leases")
        return dask.get(graph, keys)

    (tmp_path / "afdask.json").write_text('{"command": "run", "format_version": 2, "parameters": {}}')
    (tmp_path / "report.html").write_text("theirs")
    drawn = figure_cohort(study.cohort, study.tested)
    with claim(tmp_path, "run") as folder, dask.config.set(scheduler=lose_the_lease):
        with pytest.raises(afdask.InputError, match="taken over"):
            save_result(folder, study.tested, drawn, None, False)
        left = {name: text for name, text in contents(tmp_path).items() if not name.startswith(("results", "check"))}
    assert set(left) == {"afdask.json", "report.html"} and left["report.html"] == b"theirs"


@pytest.mark.parametrize("place", ["folder", "bucket"])
def test_files_of_steps_that_did_not_run_are_removed_and_others_stay(study, place, tmp_path, request):
    out = Location.of(tmp_path if place == "folder" else request.getfixturevalue("s3_bucket")) / "out"
    for name in (*MODULE_FILES, "figures/qq.pdf", "figures/mine.png", "notes.txt"):
        (out / name).write_bytes(b"old")
    write_outputs(study.tested, out, cohort=figure_cohort(study.cohort, study.tested))
    names = {*out.names(), *(f"figures/{name}" for name in (out / "figures").names())}
    assert names == TEST_FILES | COHORT_FILES | {"figures", "figures/mine.png", "notes.txt"}
    assert b"No bootstrap was run" in (out / "report.html").read_bytes()


@pytest.mark.parametrize(
    ("genes", "words"),
    [(0, "None of the 399 tested genes is significant"), (1, "only 1 gene is significant")],
)
def test_few_significant_genes_give_a_complete_report(study, tmp_path, genes, words):
    text = finish(study.cohort, study.result.assign(significant=("gene", np.arange(399) < genes)), tmp_path)
    assert words in text and "No module was found" in text and "There is no module to test" in text
    assert pd.read_csv(tmp_path / "modules.tsv", sep="\t").empty
    assert pd.read_csv(tmp_path / "enrichment.tsv", sep="\t").empty


def test_one_pattern_and_fewer_rows_than_clusters_give_a_complete_report(study, tmp_path):
    result = study.result.copy(deep=True)
    result["signed_weight"][:] = result["direction"][:] = [0, 0, -1, 0, 1]
    result["evidence"][:] = [0, 0, 9, 0, 9]
    result["pvalue"].values[result["significant"].values] = 1e-6
    result["pattern"][:] = encode_patterns(result["signed_weight"].values)
    text = finish(study.cohort, result, tmp_path)
    assert "All of them have the same signed pattern, mg/dL− days+" in text and "form 1 module." in text
    result["pattern"][:, :30] = 0
    assert "has only 2 distinct rows" in finish(study.cohort, result, tmp_path, clusters=7, start_k=30)


def test_a_level_so_rare_that_draws_lose_it_is_reported(tmp_path):
    cohort = planted_cohort(300, 80, module_size=25, types=["continuous"] * 4 + ["binary"])
    cohort = cohort.isel(covariate=[]).assign_attrs(covariates=[])
    cohort["phenotype_value"][:, 4] = np.arange(80) < 1
    result = afdask.bootstrap(cohort, afdask.associate(cohort, refine=False), replicates=20)
    assert f"{int(result['redraws'].sum())} draws were replaced" in finish(cohort, result, tmp_path)


def test_users_own_pvalues_get_a_report_without_claims_about_models(tmp_path):
    random = np.random.default_rng(0)
    observed = random.random((200, 3))
    observed[:20, 0] = 0
    result = afdask.combine(observed, random.random((50, 200, 3)))
    write_outputs(result, Location.of(tmp_path))
    text = report_text(tmp_path)
    assert set(contents(tmp_path)) == TEST_FILES
    assert "without directions" in text and "regression" not in text
    assert "Samples" not in str(afdask.summary(result))


def test_a_capped_gene_table_says_so(study, tmp_path, monkeypatch):
    monkeypatch.setattr(page_data, "TABLE_GENES", 50)
    write_outputs(study.tested, Location.of(tmp_path))
    assert "only the 50 genes with the smallest p-values, of 399" in report_text(tmp_path)
    source, names = (tmp_path / "report.html").read_text("utf-8"), afdask.to_frame(study.tested)["gene"]
    assert sum(f'"{name}"' in source for name in names[50:] if name.startswith("G")) == 0


def test_each_block_is_read_once_and_few_samples_are_kept():
    cohort, read = planted_cohort(1000, 700, module_size=0).compute(), []

    def spy(block, block_id=None):
        read.append(block_id[0])
        return block

    lazy = da.from_array(cohort["expression"].values, chunks=(100, -1)).map_blocks(spy, meta=np.empty((0, 0)))
    genes = list(cohort["gene"].values[[*range(900, 920), *range(100, 120)]])
    result = afdask.find_modules(blocks([20, 20], genes=genes)[1])
    small = figure_cohort(cohort.assign(expression=(("gene", "sample"), lazy)), result)
    assert sorted(read) == list(range(10))
    assert small["expression"].shape == (40, MOST_SAMPLES) and not small.chunks
    assert small["expression"].equals(cohort["expression"].sel(gene=small["gene"], sample=small["sample"]))
    np.testing.assert_allclose(small["every_score"], afdask.module_scores(cohort, result), atol=1e-5)


def test_the_command_line_records_itself_and_can_leave_the_samples_out(job, tmp_path):
    out = shutil.copytree(job.out, tmp_path / "out")
    text = report_text(out)
    assert f"Command afdask run --expression {job.folder / 'expression.csv'}" in text and f"--out {job.out}" in text
    assert re.search(r"Date \d{4}-\d\d-\d\d Command .* Inputs expression.csv samples.csv", text)
    assert '"expression":' in (out / "report.html").read_text("utf-8") and "hazard" in text
    for flags in (["--no-sample-values"], []):  # The choice is remembered.
        assert main(["report", str(out), *flags]) == 0
        source = (out / "report.html").read_text("utf-8")
        assert not re.search('"(expression|phenotype_value|event)":|modules.png', source)
        assert "Sample-level values were left out" in source and not (out / "figures/modules.png").exists()


def test_without_sample_values_no_sample_is_named(study, tmp_path):
    excerpt = figure_cohort(study.cohort, study.tested).assign_attrs(sample_values=False)
    write_outputs(study.tested.assign_attrs(notices=[]), Location.of(tmp_path), cohort=excerpt)
    assert "S002" in report_text(study.out) and "S002" not in report_text(tmp_path)


def test_the_page_holds_only_what_it_says_of_the_sample_table(study, tmp_path):
    source = (study.out / "report.html").read_text("utf-8")
    assert "for 3 unused columns of the sample table" in source and "East" in source
    assert not re.search(r"Smith\d|H\d+x|Kiln|Loft", re.sub(r"[\w+/=]{200,}", "", source))
    cohort = study.cohort.copy(deep=True)
    cohort["covariate_value"].loc["S077"] = 4321.5
    result = study.tested.assign_attrs((cohort := reviewed(cohort)).attrs)
    for is_shown in (True, False):
        excerpt = figure_cohort(cohort, result).assign_attrs(sample_values=is_shown)
        write_outputs(result, Location.of(tmp_path), cohort=excerpt)
        source = re.sub(r"[\w+/=]{200,}", "", (tmp_path / "report.html").read_text("utf-8"))
        assert "lies far from all the others" in source
        assert [word in source for word in ("S077", "4321.5", "East")] == [is_shown] * 3


def test_the_page_opens_with_the_checks_and_gives_each_module_its_stability(study):
    text = report_text(study.out)
    order = (
        "before you trust",
        "tested genes are associated",
        "What to do.",
        "What else could explain this",
        "Colour by",
    )
    assert (places := [text.index(words) for words in order]) == sorted(places)
    result = study.result.assign(
        module_stability=("module_id", np.resize([0.9, 0.6, 0.2, 0.76], study.result.sizes["module_id"]))
    )
    told = [item for item in findings(result, None) if item.startswith("Module ")]
    assert len(told) >= 4
    for item, words in zip(told, ("recurs", "trades genes", "dissolves", "recurs"), strict=False):
        assert re.fullmatch(rf"Module \d has [^.]* {words} .*\(stability 0\.\d\d\)\.", item)


@pytest.mark.parametrize("placeholder", ["0", "0.0", "---", "NA", "-1"])
def test_a_placeholder_is_never_shown_as_a_name(placeholder, study):
    symbols = np.where(np.arange(399) % 2, placeholder, [f"Sym{at}" for at in range(399)]).astype(object)
    result = study.result.assign(gene_annotation=(("gene", "annotation"), symbols[:, None]))
    result = result.assign_coords(annotation=["gene_symbol"])
    data = json.loads(page_data.page_data(result, np.arange(399), np.zeros(0, int), None, None))
    assert data["annotations"] == [["symbol", np.where(symbols == placeholder, "", symbols).tolist()]]
    assert placeholder not in ";".join(module_table(result)["top_symbols"]).split(";")


def test_a_recorded_command_repeats_an_option_as_it_was_typed():
    typed = ["--samples", "a.csv", "--samples", "b.csv", "--out", "study"]
    assert command_line(run.make_context("run", typed.copy())) == " ".join(["run", *typed])


def test_a_recorded_call_holds_neither_credentials_nor_data():
    given = {"out": "s3://me:secret@bucket/out?token=secret", "gene_sets": {"a": ["b"]}, "seed": 1, "method": "afz"}
    assert python_call("run", given) == "afdask.run(cohort, out='s3://bucket/out', gene_sets=…, seed=1, method='afz')"


@pytest.mark.parametrize(
    ("attributes", "said", "unsaid"),
    [
        ({"robust": 0}, "100 permutations", "clipped"),
        ({"robust": 1}, "outlying residuals were clipped", "subject"),
        (
            {"subject": "id", "subjects": 40},
            "from 40 subjects .*by subject.*100 sign flips.*whole subjects",
            "permutation",
        ),
        ({"floor_estimated": 1}, "ranked by p-values estimated by importance sampling", "total evidence"),
        ({"floor_estimated": 0}, "ranked by their total evidence", "importance"),
        ({"transform": "inverse-normal"}, "normal scores of their ranks", "transformation"),
        ({"null": "gaussian"}, "100 Gaussian draws from the correlations' joint law", "permutation"),
        ({"search": "ordered"}, "strongest phenotypes .*Genetic Epidemiology", "TMM"),
        ({"transform": "counts"}, "TMM factors .*Genome Biology 11", "transformation"),
        ({"transform": "intensity"}, "Intensities of 0 were taken as missing", "transformation"),
    ],
)
def test_the_methods_say_what_was_done(study, attributes, said, unsaid):
    paragraph = methods(study.result.assign_attrs(attributes), None)
    assert re.search(said, " ".join([paragraph, *references(paragraph)])) and unsaid not in paragraph


def test_scored_phenotypes_are_named(study):
    result = study.result.assign(phenotype_scored=("phenotype", np.arange(5) == 2))
    assert "linear regression of normal scores for mg/dL" in methods(result, None)
    assert ("On normal scores", "mg/dL") in afdask.summary(result).lines


def test_the_methods_and_the_header_of_a_study_with_subjects_and_levels(tmp_path):
    random, names = np.random.default_rng(0), [f"s{number}" for number in range(120)]
    samples = pd.DataFrame({"who": np.arange(120) // 2, "group": np.repeat(list("abc"), 40)}, names)
    samples["stage"] = random.choice(["I", "II", "III"], 120)
    expression = pd.DataFrame(random.normal(size=(120, 120)), [f"g{number}" for number in range(120)], names)
    expression.iloc[0] += 5 * (samples["group"] == "b")
    cohort = afdask.read_cohort(expression, samples, "stage:ordinal,group:category=a", subject="who")
    write_outputs(result := afdask.associate(cohort, refine=False), Location.of(tmp_path))
    text = report_text(tmp_path)
    assert "120 samples from 60 subjects: stage" in text and "on the 80 to 120 samples" in text
    assert 'stage, "I" < "II" < "III"; group=b, 1 = "b", 0 = "a"' in text and "proportional-odds" in text
    assert result["at_floor"].any() and "≈" not in text and "ordered by their total evidence" in text
    assert '"log10_pvalue":' not in (tmp_path / "report.html").read_text("utf-8")


def test_the_findings_account_for_every_module():
    result = afdask.find_modules(result_of([np.arange(72) // 6] * 2), "kmeans", clusters=12)
    told = findings(result, None)
    assert sum(item.startswith("Module ") for item in told) == 10 and told[-1].endswith("has the other 2.")


def test_clusters_are_shown_only_where_a_module_has_several(study, tmp_path):
    finer = study.result.copy(deep=True)
    finer["cluster"][np.flatnonzero(finer["module"] == 1)[:5]] = finer["cluster"].max() + 1
    write_outputs(finer, Location.of(tmp_path))
    for result, folder, is_shown in ((study.result, study.out, False), (finer, tmp_path, True)):
        labels = [text.get_text() for text in afdask.plot.comembership(result).texts]
        assert report_text(folder).count("Clusters") == 2 * is_shown and ("Cluster: genes" in labels) == is_shown


def test_many_phenotypes_get_a_short_report_that_explains_no_other_type(tmp_path):
    result = afdask.find_modules(many_phenotypes([20, 15], 200)[1])
    write_outputs(result, Location.of(tmp_path))
    text = report_text(tmp_path)
    assert "trait 7 and 192 more" in text and "mean cosine" in text and "hazard" not in text
    assert max(map(len, str(afdask.summary(result)).splitlines())) < 125


def test_clustering_and_the_report_load_no_slow_library(tmp_path):
    script = (
        "import sys, afdask; from afdask.report.files import Location, write_outputs\n"
        "from tests.modules.made_up import blocks\n"
        "result = afdask.find_modules(blocks([9, 8])[1])\n"
        "pathways = afdask.enrich(result, {'a': result.gene[:9].values, 'b': result.gene[9:].values})\n"
        "write_outputs(result, Location.of(sys.argv[1]), pathways=pathways)\n"
        "print(sorted({'scipy.stats', 'statsmodels', 'sklearn', 'matplotlib.pyplot'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path], cwd=ROOT, text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("name", "symbols", "pattern", "pathway"),
    [("breast", None, "grade3+", "Cell Cycle"), ("mouse", "data/mouse-liver/symbols.csv", "Total_Chol+", "Metabolism")],
)
def test_real_cohorts_reach_a_report_with_known_biology(name, symbols, pattern, pathway, shared, tmp_path, request):
    cohort = request.getfixturevalue(name)
    result = afdask.find_modules(afdask.bootstrap(cohort, afdask.associate(cohort), 20))
    pathways = afdask.enrich(result, shared / "data/gene-sets/reactome.gmt", symbols and shared / symbols)
    write_outputs(result, Location.of(tmp_path), cohort=figure_cohort(cohort, result), pathways=pathways)
    enriched = pathways[(pathways["qvalue"] < 0.05) & pathways["module_name"].str.contains(pattern, regex=False)]
    assert enriched["pathway"].str.startswith(pathway).any()
    assert set(contents(tmp_path)) == TEST_FILES | COHORT_FILES | MODULE_FILES
    assert pathway in report_text(tmp_path)
