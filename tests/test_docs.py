"""The manual's commands and the notebooks run as written, on made-up files with the names that they use."""

import gzip
import os
import re
import shutil
import subprocess

import nbformat
import numpy as np
import pandas as pd
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient
from scipy import stats

import afdask
from afdask import schema
from afdask.simulation.planted import planted_cohort
from tests.cohorts import MIXED
from tests.jobs import PATH
from tests.support import ROOT

PAGES = [page for pattern in ("*.md", "docs/*.md", "examples/*.md") for page in sorted(ROOT.glob(pattern))]
# `make` is what runs these tests, and the benchmarks take minutes. tests/clusters runs the commands for clusters.
NOT_RUN = re.compile(r"^(make |pip install |.*pytest|afdask reproduce|.*python -m benchmarks|sbatch |.*--slurm-)", re.M)


def blocks(page):
    found = re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S)
    return [(language, code) for language, code in found if not NOT_RUN.search(code)]


def write_series_matrix(file, expression, characteristics):
    lines = ['!Series_title\t"Made up"', "\t".join(["!Sample_geo_accession", *expression.columns])]
    for name, values in characteristics.items():
        lines.append("\t".join(["!Sample_characteristics_ch1", *(f'"{name}: {value}"' for value in values)]))
    table = expression.to_csv(sep="\t", index_label="ID_REF")
    file.write_bytes(
        gzip.compress("\n".join([*lines, "!series_matrix_table_begin", f"{table}!series_matrix_table_end\n"]).encode())
    )


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    cohort = planted_cohort(300, 120, 25, types=MIXED, names=["size", "grade3", "nodes", "os_days"])
    symbols = ["CCNA2", "MAPT", "CHEK1", "FOXM1", "AURKA", "CEP55", *cohort["gene"].values[6:]]
    expression = cohort["expression"].to_pandas().set_axis(symbols).round(4).rename_axis("gene")
    table = cohort["phenotype_value"].to_pandas().join(cohort["covariate_value"].to_pandas())
    noise = np.random.default_rng(0).normal(size=(4, 120))
    table = table.assign(os_event=cohort["event"].values[:, 3], batch=list("ABC") * 40, noise=noise[0], crp=noise[1])
    table = table.assign(fev1=table["size"], fvc=noise[2], dlco=noise[3], patient=np.arange(120) // 2)
    expression.to_csv(folder / "expression.tsv.gz", sep="\t")
    expression.to_parquet(folder / "methylation.parquet")
    for name in ("samples.csv", "clinical.csv"):
        table.to_csv(folder / name)
    for site, samples in {"site-a": table[::2], "site-b": table[1::2]}.items():
        samples.to_csv(folder / f"{site}.csv")
    for name, zscores in zip(("size", "nodes"), np.random.default_rng(1).normal(size=(2, 300)), strict=True):
        limma = {"logFC": zscores / 4, "P.Value": 2 * stats.norm.sf(abs(zscores))}
        pd.DataFrame(limma, symbols).to_csv(folder / f"limma-{name}.csv")
    (folder / "symbols.csv").write_text("probe,symbol\n" + "".join(f"{name},{name.lower()}\n" for name in symbols))
    for name in ("reactome.gmt", "go.gmt"):
        (folder / name).write_text(
            "".join(f"{name}{at}\t\t" + "\t".join(symbols[at : at + 30]) + "\n" for at in range(0, 300, 20))
        )
    lung = {"%predicted fev1 (pre-bd)": table["fev1"], "%predicted fvc (pre-bd)": noise[2], "%predicted dlco": noise[3]}
    for name in ("GSE1234", "GSE47460-GPL14550"):
        write_series_matrix(
            folder / f"{name}_series_matrix.txt.gz",
            expression,
            lung | {"age": table["age"], "Sex": ["1-Male", "2-Female"] * 60},
        )
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_commands_of_a_page(page, files, tmp_path, monkeypatch, request):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    os.symlink(ROOT / "deploy", "deploy")
    cohort = afdask.read_cohort("expression.tsv.gz", "samples.csv", "size,nodes:count,grade3", "age")
    if "--cohort cohort.zarr" in page.read_text() and "--out cohort.zarr" not in page.read_text():
        afdask.import_cohort("expression.tsv.gz", "samples.csv", "size,nodes:count", out="cohort.zarr")
    if page.name == "colorectal.md":
        os.symlink(request.getfixturevalue("shared") / "data/colorectal", "crc-data")
    if page.name == "lung.md":
        data = request.getfixturevalue("shared") / "data"
        os.mkdir("lung-data")
        for file in (*(data / "lung").iterdir(), data / "gene-sets/reactome.gmt"):
            os.symlink(file, f"lung-data/{file.name}")
    bucket = request.getfixturevalue("s3_bucket") if page.name == "object-storage.md" else "s3://my-bucket"
    names = {"afdask": afdask, "cohort": cohort}
    if page.name == "outputs.md":
        names["result"] = afdask.find_modules(afdask.bootstrap(cohort, afdask.associate(cohort), 10))
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        else:
            script = code.replace("s3://my-bucket", bucket)
            finished = subprocess.run(
                ["bash", "-ec", script], env=os.environ | {"PATH": PATH}, capture_output=True, text=True
            )
            assert finished.returncode == 0, f"{code}\n{finished.stderr}"
    if page.name == "lung.md":
        assert_the_modules_are_those_listed(page, names["result"])
    if page.name == "colorectal.md":
        listed = re.findall(r"^\| \*(\w+) (\w+)\* \|", page.read_text(), re.M)
        assert [f"s__{genus}_{kind}" for genus, kind in listed] == list(afdask.to_frame(names["result"])["gene"][:3])


def assert_the_modules_are_those_listed(page, result):
    rows = re.findall(r"^\| `(.*)` \| (\d+) \| (.*) \| (.*) \| .* \|$", page.read_text(), re.M)
    assert [row[0] for row in rows] == list(result["module_name"].values)
    for number, (_, genes, stability, strongest) in enumerate(rows, 1):
        assert int((result["module"] == number).sum()) == pytest.approx(int(genes), rel=0.1)
        assert result["module_stability"].values[number - 1] == pytest.approx(float(stability), abs=0.05)
        assert (result["module"].sel(gene=strongest.split(", ")) == number).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_documented_variables_are_the_real_ones():
    stores = (ROOT / "docs/stores.md").read_text()
    for name, declared in schema.VARIABLES.items():
        assert f"| `{name}` | {', '.join(declared.dims)} | {declared.dtype} | {declared.meaning} |" in stores


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda notebook: notebook.stem)
def test_a_notebook_runs_and_draws(notebook, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", PATH)
    if executed := os.environ.get("AFDASK_EXECUTED_NOTEBOOKS"):
        book = nbformat.read(f"{executed}/{notebook.name}", 4)
    else:
        book = nbformat.read(notebook, 4)
        NotebookClient(book, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.get("data", {}) for cell in book.cells for output in cell.get("outputs", [])]
    assert any("image/png" in data for data in shown)
    assert any("Significant" in data.get("text/html", "") for data in shown)


def test_progress_shows_in_a_notebook_and_an_interrupt_leaves_the_kernel_usable(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", PATH)
    kernel, client = start_new_kernel(cwd=tmp_path)

    def interrupt_at_the_bar(message):
        bar = message["content"].get("data", {}).get("text/html", "")
        if message["msg_type"] == "display_data" and "<progress" in bar and "Bootstrap" in bar:
            kernel.interrupt_kernel()

    try:
        start = (
            "import afdask, threading; cohort = afdask.simulate(); result = afdask.associate(cohort, refine=False)\n"
        )
        endless = "afdask.bootstrap(cohort, result, 10**6)"
        reply = client.execute_interactive(start + endless, output_hook=interrupt_at_the_bar, timeout=200)
        assert reply["content"]["ename"] == "KeyboardInterrupt"
        after = "assert not any(each.name.startswith('afdask') for each in threading.enumerate())\n"
        assert (
            client.execute_interactive(after + "afdask.bootstrap(cohort, result, 2)", timeout=100, output_hook=id)[
                "content"
            ]["status"]
            == "ok"
        )
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
