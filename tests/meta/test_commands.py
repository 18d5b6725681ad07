"""`afdask meta` and `afdask replication`, their files, and the report in a browser."""

import io

import numpy as np
import pandas as pd
import pytest

import afdask
from afdask.cli import main
from tests.browser import seen_by

READER = """
<script>
addEventListener("load", () => {
  document.body.style.cssText = "width: 390px; margin: 0";
  dispatchEvent(new Event("resize"));
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const seen = { cohorts: all("#cohort-table tbody tr").map((row) => row.cells[0].firstChild.textContent) };
  for (const gene of ["G001", "G010"]) {
    const search = document.querySelector("#search");
    search.value = gene;
    search.dispatchEvent(new Event("input"));
    const row = document.querySelector("#gene-table tbody tr");
    row.click();
    const forests = all("#gene .forest").map((svg) => all("rect", svg).map((square) => Number(square.dataset.value)));
    const heterogeneity = all("#gene .heterogeneity").map((line) => line.textContent);
    seen[gene] = { forests, heterogeneity, row: row.textContent };
    document.querySelector("#gene").close();
  }
  seen.injected = all("main i, main script").length;
  seen.tooWide = document.body.scrollWidth > 390;
  document.body.textContent = JSON.stringify(seen);
});
</script>
"""


@pytest.fixture(scope="module")
def job(sites, tmp_path_factory):
    """A run's folder, and the other site's z-scores as a plain table in which one gene has the opposite signs."""
    folder, table = tmp_path_factory.mktemp("meta"), sites.results[1]["zscore"].to_pandas().copy()
    table.loc["G010"] *= -0.3
    table.to_csv(folder / "south.csv")
    sites.results[1]["zscore_correlation"].to_pandas().to_csv(folder / "correlation.csv")
    (folder / "sets.gmt").write_text(
        "".join(f"set{at}\t\t" + "\t".join(table.index[at:][:25]) + "\n" for at in (0, 90))
    )
    sources = [sites.folder / "north", folder / "south.csv", "--names", "north,<i>south</i>", "--permutations", 3]
    arguments = [
        "meta",
        *sources,
        "--samples",
        140,
        "--correlation",
        folder / "correlation.csv",
        "--out",
        folder / "out",
    ]
    assert main([*map(str, arguments), "--gene-sets", str(folder / "sets.gmt"), "--bootstraps", "20"]) == 0
    return folder / "out", list(map(str, arguments))


def test_the_outputs_are_those_of_a_run(job):
    out, result = job[0], afdask.open_result(job[0])
    genes = pd.read_csv(out / "genes.tsv", sep="\t", index_col="gene").loc[result["gene"].values]
    np.testing.assert_allclose(genes["heterogeneity_size"], result["heterogeneity_pvalue"][:, 0])
    assert (
        list(genes["cohorts"]) == [1] * 5 + [2] * 395 and genes["module"].max() == 4 and genes["confirmed_size"].any()
    )
    unmatched = pd.read_csv(out / "unmatched.tsv", sep="\t")
    assert list(unmatched["name"]) == ["crp", *genes.index[:5]] and set(unmatched["lacking_in"]) == {"<i>south</i>"}
    assert pd.read_csv(out / "enrichment.tsv", sep="\t")["qvalue"].min() < 1e-6
    page = (out / "report.html").read_text()
    assert (
        "The z-scores of 2 cohorts were combined" in page
        and "afdask meta " in page
        and "bootstrap resample" not in page
    )
    assert main(["report", str(out)]) == 0 and (out / "report.html").read_text() == page


def test_the_report_draws_a_forest_plot_for_each_phenotype(job, tmp_path):
    seen, result = seen_by(READER, job[0] / "report.html", tmp_path), afdask.open_result(job[0])
    assert seen["cohorts"] == ["north", "<i>south</i>"] and not seen["injected"] and not seen["tooWide"]
    for gene in ("G001", "G010"):
        expected = (result["cohort_zscore"].sel(gene=gene) / np.sqrt(result["cohort_samples"])).values.T
        assert seen[gene]["forests"] == [pytest.approx(own[~np.isnan(own)], rel=1e-5) for own in expected]
    shown = [float(text.split()[3]) for text in seen["G010"]["heterogeneity"]]
    assert shown == pytest.approx(result["heterogeneity_pvalue"].sel(gene="G010")[:4], rel=0.01)
    assert "≠" in seen["G010"]["row"] and "≠" not in seen["G001"]["row"] and not seen["G001"]["heterogeneity"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--seed", "1"], "seed was 0 and is now 1"),
        (["--samples", "9"], "--samples was given 2 times"),
        (["--bootstraps", "0", "--gene-sets", "any.gmt"], "Gene sets are tested on modules"),
    ],
)
def test_a_mistake_leaves_the_folder_as_it_was(job, more, message, capsys):
    before = (job[0] / "genes.tsv").read_bytes()
    assert main([*job[1], *more]) == 2 and message in capsys.readouterr().err
    assert (job[0] / "genes.tsv").read_bytes() == before and afdask.open_result(job[0]).sizes["module_id"] == 4


def test_a_meta_analysis_never_replaces_a_run(sites, capsys):
    north = str(sites.folder / "north")
    assert main(["meta", north, str(sites.folder / "south"), "--out", north, "--overwrite"]) == 2
    assert "holds the output of afdask run" in capsys.readouterr().err


def test_replication_prints_or_writes_its_tables(sites, tmp_path, capsys):
    arguments, out = ["replication", str(sites.folder / "north"), str(sites.folder / "south")], tmp_path / "both.tsv"
    assert main(arguments) == 0
    printed, expected = capsys.readouterr(), afdask.replication(*sites.results)
    assert list(pd.read_csv(io.StringIO(printed.out), sep="\t")["replicated"]) == list(expected["replicated"])
    assert f"{expected['replicated'].sum()} replicate at q < 0.05" in printed.err
    assert main([*arguments, "--out", str(out)]) == 0 and out.read_text() == printed.out
    assert len(pd.read_csv(tmp_path / "both-modules.tsv", sep="\t")) == 4
    assert main([*arguments, "--out", str(out)]) == 2 and "exists already" in capsys.readouterr().err
