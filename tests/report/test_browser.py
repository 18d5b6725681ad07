"""The report in headless Chromium, driven as a reader would drive it."""

import re

import numpy as np
import pytest
from scipy import stats

import afdask
from afdask.modules.scores import components
from afdask.report.figures.gene_plot import kaplan_meier
from tests.browser import seen_by

# Appended to a copy of the page. It leaves what it saw in the document, which Chromium then prints.
READER = """
<script>
addEventListener("load", () => {
  // Headless Chromium's window is never under 500 px wide, which has the same style as a phone's.
  document.body.style.cssText = "width: 390px; margin: 0";
  dispatchEvent(new Event("resize"));
  const one = (selector) => document.querySelector(selector);
  const all = (selector) => [...document.querySelectorAll(selector)];
  const column = (number) => all("#gene-table tbody tr").map((row) => row.cells[number].firstChild.textContent);
  const enter = (selector, value, event) => {
    one(selector).value = value;
    one(selector).dispatchEvent(new Event(event));
    return column(0);
  };
  const sort = (title) => {
    all("#gene-table th button").find((button) => button.textContent === title).click();
    return column(0);
  };
  const seen = { first: column(0), firstP: column(1), firstQ: column(2) };
  seen.headings = all("#gene-table th").map((th) => th.textContent);
  seen.estimates = all("#gene-table tbody tr").map((row) => row.cells[1].querySelector("small")?.textContent);
  seen.patterns = all("#gene-table td.pattern").map((cell) => cell.offsetHeight && cell.textContent);
  const parts = (cell) => [cell.firstChild.data + cell.children[0].textContent, cell.lastChild.textContent];
  const effects = () => all("#gene-table td.effect").map(parts);
  const marked = () => one("#gene-table tbody").textContent.includes("!");
  seen.effects = effects();
  enter("#phenotype", "signed_weight 0", "change");
  seen.tested = { genes: column(0), effects: effects() };
  enter("#search", "<script>", "input");
  seen.marks = [marked(), enter("#scale", "given", "change") && marked()];
  seen.given = { genes: enter("#search", "", "input"), effects: effects() };
  enter("#scale", "tested", "change");
  one("#reset").click();

  seen.choices = all("#component-colour option").map((option) => option.textContent);
  const coloured = (name) => {
    enter("#component-colour", seen.choices.indexOf(name), "change");
    const dots = all("#components circle").map((dot) => [Number(dot.getAttribute("cx")), dot.getAttribute("fill")]);
    return { dots, legend: all("#component-legend li").map((item) => item.textContent) };
  };
  seen.colours = Object.fromEntries(["<i>run</i>", "ward", "mg/dL"].map((name) => [name, coloured(name)]));
  enter("#component-across", 2, "change");
  seen.third = coloured("ward").dots.map(([x]) => x);
  seen.explained = all("#explanation-table tbody tr").map((row) => [...row.cells].map((cell) => cell.textContent));
  one("img").focus();
  seen.enlarged = one("img").offsetWidth;
  one("img").blur();
  one("#next").click();
  seen.second = column(0);
  seen.count = one("#count").textContent;
  seen.searched = enter("#search", " g12", "input");
  seen.script = enter("#search", "<SCRIPT>", "input");
  seen.nothing = [enter("#search", "no such gene", "input"), one("#count").textContent];
  enter("#search", "", "input");
  seen.module = enter("#subset", "2", "change");
  one("#reset").click();
  seen.weighted = enter("#phenotype", "signed_weight 3", "change");
  seen.followed = one("#volcano-phenotype").value;
  seen.confirmed = enter("#phenotype", "confirmed 4", "change");
  one("a[data-pathway]").click();
  seen.pathway = column(0);
  one("a[data-module='1']").click();
  seen.linked = column(0);
  one("#reset").click();

  const opened = () => {
    const view = { open: one("#gene").open, name: one("#gene-name").textContent, text: one("#gene").textContent };
    view.effects = all("#gene .effect").map((line) => line.textContent);
    view.dots = all("#gene svg").map((svg) => svg.querySelectorAll("circle").length);
    view.curves = all("#gene polyline[data-last]").map((curve) => Number(curve.dataset.last));
    one("#gene").close();
    return view;
  };
  enter("#search", "SEPT2", "input");
  one("#gene-table tbody button").click();
  seen.gene = opened();
  one("#reset").click();
  // The highest dot, found in the canvas's own pixels.
  const canvas = one("#volcano canvas");
  const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  const dot = pixels.findIndex((value, at) => at % 4 === 3 && value > 100 && (at >> 2) % canvas.width > 52) >> 2;
  const corner = canvas.getBoundingClientRect();
  const place = { clientX: corner.left + (dot % canvas.width), clientY: corner.top + dot / canvas.width + 2 };
  canvas.dispatchEvent(new MouseEvent("click", place));
  seen.volcano = opened();
  const cells = all("#gene-table .probability, .pathways .number");
  seen.cutOff = cells.filter((cell) => cell.getBoundingClientRect().right > 390).length;
  seen.tallest = Math.max(...all("#modules tbody tr").map((row) => row.offsetHeight));
  seen.descendingP = sort("p");
  seen.ascendingWeight = sort("mg/dL");
  seen.descendingWeight = sort("mg/dL");
  seen.title = document.title;
  seen.injected = all("main script, main i, td b, th b, li b").length;
  seen.pictures = all("img").map((image) => image.naturalWidth);
  seen.tooWide = document.body.scrollWidth > 390;
  document.body.textContent = JSON.stringify(seen);
});
</script>
"""


@pytest.fixture(scope="module")
def seen(study, tmp_path_factory):
    return seen_by(READER, study.out / "report.html", tmp_path_factory.mktemp("browser"))


@pytest.fixture(scope="module")
def table(study):
    return afdask.to_frame(study.result)


def test_the_table_opens_on_the_strongest_genes_and_turns_pages(seen, table):
    assert seen["first"] + seen["second"] == list(table["gene"][:50])
    assert seen["count"] == "26–50 of 399"
    assert [float(text.lstrip("≤ ")) for text in seen["firstP"]] == pytest.approx(list(table["pvalue"][:25]), rel=5e-3)
    for name in ("firstP", "firstQ"):
        assert [text.startswith("≤") for text in seen[name]] == list(table["at_floor"][:25])


def test_a_phone_shows_estimates_and_weights_and_enlarges_a_figure(seen, table, study):
    assert table["at_floor"][:25].all() and seen["enlarged"] > 800
    estimates = np.log10([float(text.removeprefix("≈ ")) for text in seen["estimates"]])
    np.testing.assert_allclose(estimates, table["log10_pvalue"][:25], atol=0.05)
    for text, (_, row) in zip(seen["patterns"], table[:25].iterrows(), strict=True):
        for name in study.phenotypes:
            words = name + "−+"[row[f"weight_{name}"] > 0] + "✓" * row[f"confirmed_{name}"]
            assert (words in text) == (row[f"weight_{name}"] != 0)


def test_search_and_the_choice_of_a_module_filter_the_rows(seen, table):
    assert seen["searched"] == [name for name in table["gene"] if name.startswith("G12")]
    assert seen["nothing"] == [[], "No gene matches"]
    assert seen["module"] == list(table["gene"][table["module"] == 2][:25])


def test_phenotypes_and_pathways_filter_the_rows(seen, table, study):
    weighted = table["significant"] & (table[f"weight_{study.phenotypes[3]}"] != 0)
    assert seen["weighted"] == list(table["gene"][weighted][:25]) and seen["followed"] == "3"
    assert seen["confirmed"] == list(table["gene"][table["confirmed_days"]][:25]) != []
    shared = study.pathways.query("overlap > 0")["genes"].iloc[0].split(";")
    assert seen["pathway"] == list(table["gene"][table["gene"].isin(shared)][:25])
    assert seen["linked"] == list(table["gene"][table["module"] == 1][:25])


def test_a_click_in_the_table_shows_the_gene_against_each_phenotype(seen, study):
    view, own = seen["gene"], study.result.sel(gene="SEPT2")
    assert view["open"] and view["name"] == "SEPT2" and view["dots"] == [199, 199, 198, 199, 0]
    numbers = [re.findall(r"-?[\d.]+(?:e-\d+)?", text.replace("−", "-")) for text in view["effects"]]
    expected = own["effect"].values[:, None] + np.outer(own["effect_se"], [0, -1.96, 1.96])
    np.testing.assert_allclose(np.array(numbers, float), expected, rtol=6e-3, atol=1e-4)
    assert f"variability {own['variability'].values[0]:.2f}" in view["text"] and "✓ confirmed" in view["text"]
    expression, days = study.cohort["expression"].sel(gene="SEPT2").values, study.cohort.sel(phenotype="days")
    groups = [expression > np.median(expression), expression <= np.median(expression)]
    outcome = days[["phenotype_value", "event", "entry_time"]].to_array().values
    last = [kaplan_meier(*outcome[:, own])[1][-1] for own in groups]
    assert view["curves"] == pytest.approx(last)


def test_a_click_in_the_volcano_plot_shows_that_gene(seen, study):
    assert seen["volcano"]["open"] and seen["volcano"]["name"] == study.result["evidence"][:, 4].idxmax().item()


def test_headings_sort_both_ways(seen, table):
    shown = table.assign(p=range(len(table)))
    for key, column, sign in [
        ("descendingP", "p", -1),
        ("ascendingWeight", "weight_mg/dL", 1),
        ("descendingWeight", "weight_mg/dL", -1),
    ]:
        assert seen[key] == list(shown["gene"][(sign * shown[column]).argsort(kind="stable")][:25])


def numbers_of(text):
    return [float(number) for number in re.findall(r"-?[\d.]+(?:e[-+]\d+)?", text.replace("−", "-"))]


def test_the_table_shows_the_effect_that_agrees_with_the_test(seen, table, study):
    result, name = study.result, study.phenotypes[0]
    strongest = result["evidence"].sel(gene=table["gene"][:25].values).idxmax("phenotype").values
    assert [label.rpartition(":")[0] for _, label in seen["effects"]] == list(strongest)
    assert {label for _, label in seen["tested"]["effects"]} == {f"{name}: correlation"}
    tested = result.sel(gene=seen["tested"]["genes"], phenotype=name)
    t = stats.t.isf(tested["marginal_pvalue"] / 2, 196) * tested["direction"].values
    expected = np.tanh(np.arctanh(t / np.sqrt(196 + t**2))[:, None] + np.array([0, -1.96, 1.96]) / np.sqrt(195))
    np.testing.assert_allclose([numbers_of(text) for text, _ in seen["tested"]["effects"]], expected, atol=0.006)
    given = result.sel(gene=seen["given"]["genes"], phenotype=name)
    expected = given["effect"].values[:, None] + np.outer(given["effect_se"], [0, -1.96, 1.96])
    np.testing.assert_allclose([numbers_of(text) for text, _ in seen["given"]["effects"]], expected, rtol=6e-3)
    assert seen["marks"] == [False, True]


def test_the_components_take_the_colours_of_any_column(seen, study):
    assert seen["choices"] == [*study.phenotypes, "age", "<i>run</i>", "ward", "load"]
    assert seen["colours"]["ward"]["legend"] == ["East (98)", "West (99)", "rare levels (2)"]
    assert seen["colours"]["mg/dL"]["legend"][-1] == "missing (1)" and len(seen["colours"]["mg/dL"]["legend"]) == 6
    scores = components(study.cohort["expression"].values, 3)[0]
    order = np.argsort(scores[:, 0])
    across, fills = zip(*seen["colours"]["<i>run</i>"]["dots"], strict=True)
    assert np.corrcoef(across, scores[order, 0])[0, 1] > 0.999 < np.corrcoef(seen["third"], scores[order, 2])[0, 1]
    runs = study.cohort["unused_value"].sel(unused="<i>run</i>").values[order]
    assert len(set(fills)) == len(set(zip(fills, runs, strict=True))) == 2


def test_the_page_lists_what_else_could_explain_the_findings(seen, study):
    keys = ("column", "phenotype", "without", "adjusted", "own")
    expected = [[str(each[key]) for key in keys] for each in afdask.check(study.cohort).attrs["explanations"]]
    assert [row[:5] for row in seen["explained"]] == expected != []


def test_names_stay_text(seen, study):
    assert seen["script"] == study.genes[:1]
    assert seen["headings"] == ["Gene", "p", "q", "Module", "Effect (95% interval)", *study.phenotypes, "Weights"]
    assert seen["title"].startswith("AFp report") and seen["injected"] == 0


def test_pictures_load_and_the_page_fits_a_narrow_window(seen):
    assert len(seen["pictures"]) == 9 and min(seen["pictures"]) > 500
    assert not seen["tooWide"] and not seen["cutOff"] and seen["tallest"] < 200
