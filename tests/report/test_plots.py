"""The figures show the numbers that they claim to, and all their text fits."""

import io
import itertools

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from PIL import Image, ImageOps

import afdask
from afdask.report.figures.cohort_plot import outliers
from afdask.report.figures.colours import module_colour
from afdask.report.figures.gallery import CAPTIONS
from afdask.report.figures.selection import MOST_GENES, drawn_genes
from afdask.report.figures.sheet import DIVERGING, SEQUENTIAL, SIGNS, Box, Sheet, spread
from afdask.report.figures.style import add_axes, figure_bytes, new_figure, write
from afdask.schema import encode_patterns, variables
from afdask.simulation.planted import planted_cohort
from tests.modules.made_up import blocks, many_phenotypes, naive_comembership, result_of


def assert_shows(figure, name, values, colours, low, high):
    """The image of that name has the colours of these values, to within a step of the colour map."""
    (image,) = (image for image in figure.axes[0].images if image.get_label() == name)
    expected = colours(np.clip((values - low) / (high - low), 0, 1), bytes=True)
    np.testing.assert_allclose(image.get_array().astype(int), expected, atol=4)


def marks(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_the_heatmaps_hold_the_genes_by_module(study):
    rows, total = drawn_genes(study.result, scattered=True)
    drawn = study.result.isel(gene=rows)
    assert total == len(set(rows)) == study.result["significant"].sum() == drawn["significant"].sum()
    assert list(drawn["module"].values) == sorted(drawn["module"].values, key=lambda number: number or np.inf)
    matrix = naive_comembership(drawn["pattern"].values, 5)
    assert_shows(afdask.plot.comembership(study.result), "comembership", matrix, SEQUENTIAL, 0, 1)
    signed = -np.log10(drawn["marginal_pvalue"].values) * drawn["direction"].values
    assert signed.max() > 10
    assert_shows(afdask.plot.signed_evidence(study.result), "signed evidence", signed, DIVERGING, -10, 10)


def test_the_three_panels_share_their_rows_and_the_tracks_their_columns(study):
    figure = afdask.plot.modules(study.cohort, study.result)
    drawn = study.result.isel(gene=drawn_genes(study.result, scattered=False)[0])
    values = study.cohort["expression"].sel(gene=drawn["gene"]).values
    scores = (values - np.nanmean(values, axis=1, keepdims=True)) / np.nanstd(values, axis=1, keepdims=True)
    order = np.argsort(np.nanmean(scores[drawn["module"].values == 1], axis=0))
    assert_shows(figure, "expression", scores[:, order], DIVERGING, -3, 3)
    assert_shows(figure, "variability", drawn["variability"].values, SEQUENTIAL, 0, 1)
    assert_shows(figure, "signed weights", drawn["signed_weight"].values, SIGNS, -1.5, 1.5)
    (tracks,) = (image.get_array() for image in figure.axes[0].images if image.get_label() == "phenotypes")
    np.testing.assert_array_equal(tracks[3, :, 0] > 128, study.cohort["phenotype_value"].values[order, 3] == 1)
    np.testing.assert_array_equal(tracks[5, :, 0] > 128, study.cohort["event"].values[order, 4] == 1)


def test_the_checks_show_correlations_gaps_and_a_planted_outlier(study):
    cohort = study.cohort.compute().copy(deep=True)
    cohort["expression"].loc[:, "S100"] += 6
    figure = afdask.plot.cohort(cohort)
    texts = [text.get_text() for text in figure.texts]
    assert {"S100", "1 outlier named"} <= set(texts) and sum(text.endswith(", 1 missing") for text in texts) == 1
    assert_shows(
        figure, "correlations", cohort["phenotype_value"].to_pandas().corr("spearman").values, DIVERGING, -1, 1
    )
    assert "No outlier" in [text.get_text() for text in afdask.plot.cohort(study.cohort).texts]
    assert not outliers(np.zeros((9, 1)), np.zeros((9, 0))).size


def test_of_many_phenotypes_the_checks_show_those_with_gaps_and_heavy_tails():
    cohort = planted_cohort(20, 100, module_size=0, types=["continuous"] * 200)
    cohort["phenotype_value"][:30, 150] = np.nan
    cohort["phenotype_value"][0, 180] = 50
    figure = afdask.plot.cohort(cohort)
    assert {"y151", "y181", "All 200, in their order"} <= {text.get_text() for text in figure.texts}
    assert figure.get_figheight() < 10


def test_a_batch_that_a_covariate_explains_holds_no_outliers():
    batch = (np.arange(100) < 10)[:, None] * 1.0
    scores = np.random.default_rng(0).normal(size=(100, 1)) + 30 * batch
    scores[50] += 12
    assert set(outliers(scores, batch[:, :0])) == {*range(10), 50}
    assert list(outliers(scores, batch)) == [50]


def test_a_gene_is_drawn_against_each_phenotype(study):
    from statsmodels.duration.survfunc import SurvfuncRight

    figure, own = afdask.plot.gene(study.cohort, study.result, "SEPT2"), study.result.sel(gene="SEPT2")
    expression, values = study.cohort["expression"].sel(gene="SEPT2").values, study.cohort["phenotype_value"].values
    assert len(figure.axes) == 5
    np.testing.assert_array_equal(marks(figure)["samples"], np.column_stack([values[:, 0], expression]))
    high = expression > np.median(expression)
    expected = SurvfuncRight(
        values[high, 4], study.cohort["event"].values[high, 4], entry=study.cohort["entry_time"].values[high, 4] + 0.5
    )
    curve = dict(figure.axes[4].lines[0].get_xydata())
    np.testing.assert_allclose([curve[time] for time in expected.surv_times], expected.surv_prob)
    effect, error = own["effect"].values[4], 1.96 * own["effect_se"].values[4]
    assert (
        f"log hazard ratio\n{effect:.3g} ({effect - error:.3g} to {effect + error:.3g})" in figure.texts[-1].get_text()
    )
    for name, message in (("SEPT22", 'Did you mean "SEPT2"'), ("G400", "was not tested")):
        with pytest.raises(afdask.InputError, match=message):
            afdask.plot.gene(study.cohort, study.result, name)


def test_no_two_modules_share_a_colour():
    assert len({module_colour(number).lower() for number in range(200)}) == 200


def test_thinning_keeps_every_module_and_says_so():
    truth, result = blocks([3004, 1])
    result = result.assign(variables(module=truth, cluster=truth, module_name=["a", "b"])).assign_coords(
        module_id=[1, 2]
    )
    rows, total = drawn_genes(result, scattered=True)
    assert total == 3005 and rows.size <= MOST_GENES + 2
    assert set(result["module"].values[rows]) == {1, 2}
    texts = [text.get_text() for text in afdask.plot.comembership(result).texts]
    assert f"{rows.size} of 3,005 significant genes" in texts and "M1 (3,004) a" in texts


def test_the_charts_hold_their_numbers(study):
    result, chosen = study.result, study.result["significant"].values
    points = np.vstack([xy for name, xy in marks(afdask.plot.qq(result)).items() if not name.startswith("_")])
    expected = np.column_stack([(np.arange(399) + 0.5) / 399, 10 ** np.sort(result["log10_pvalue"].values)])
    assert "Beat the whole null: p is an estimate" in marks(afdask.plot.qq(result))
    assert "Beat the whole null: p is a bound" in marks(afdask.plot.qq(result.assign_attrs(floor_estimated=0)))
    tops = afdask.plot.histogram(result).axes[0].collections[0].get_paths()[0].vertices[:41, 1]
    counts = np.bincount(np.minimum(19, 20 * result["pvalue"].values).astype(int))
    np.testing.assert_allclose((tops[1::2] - tops[0]) / np.ptp(tops), counts / counts.max())
    np.testing.assert_allclose(points[np.argsort(-points[:, 0])], -np.log10(expected))

    positive = result["marginal_pvalue"].values[chosen][result["signed_weight"].values[chosen] == 1]
    np.testing.assert_allclose(np.sort(marks(afdask.plot.evidence(result))["+1"][:, 0]), np.sort(-np.log10(positive)))

    counts = np.unique(result["signed_weight"].values[chosen], axis=0, return_counts=True)[1]
    bars = afdask.plot.patterns(result, most=4).axes[0].collections[0].get_paths()
    assert [bar.vertices[:, 0].max() for bar in bars] == sorted(counts, reverse=True)[:4]

    best = study.pathways[study.pathways["overlap"] > 0].groupby("module")["pvalue"].min()
    bars = afdask.plot.pathways(study.pathways, most=1).axes[0].collections[0].get_paths()
    np.testing.assert_allclose([bar.vertices[:, 0].max() for bar in bars], -np.log10(best))


@pytest.mark.parametrize(
    ("phenotypes", "genes", "name"), [(1, 1, "y"), (2, 12, "$^$"), (16, 400, "W long name " * 9), (60, 40, "W" * 30)]
)
def test_all_text_is_inside_the_figure(phenotypes, genes, name):
    names = [f"{name}{number}" for number in range(phenotypes)]
    cohort = planted_cohort(genes, 30, module_size=0, types=["survival"] * phenotypes, names=names)
    if phenotypes > 16:
        result = many_phenotypes([25, 15], phenotypes)[1].assign_attrs(phenotypes=names)
        result = result.assign_coords(gene=cohort["gene"], phenotype=cohort["phenotype"])
    else:
        patterns = encode_patterns(np.random.default_rng(0).integers(-1, 2, (40, phenotypes)))
        codes = np.tile(patterns[np.arange(genes) // 6 % 40], (3, 1))
        result = result_of(codes, genes=list(cohort["gene"].values), phenotypes=names)
    result = afdask.find_modules(result)
    pathways = afdask.enrich(result, {name: result["gene"].values}, min_size=1)
    arguments = {"cohort": [cohort], "modules": [cohort, result], "pathways": [pathways]}
    for title in CAPTIONS:
        figure = getattr(afdask.plot, title)(*arguments.get(title, [result]))
        figure.canvas.draw()
        texts = [*figure.texts, *(text for axes in figure.axes for text in (*axes.texts, axes.xaxis.label))]
        texts += [text for axes in figure.axes if axes.get_legend() for text in axes.get_legend().findobj(Text)]
        for text in texts:
            box = text.get_window_extent()
            assert not text.get_text() or (figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1)), (
                title,
                text,
            )


@given(st.lists(st.floats(0, 4), min_size=1, max_size=30).map(sorted))
def test_spread_labels_never_touch(places):
    moved = spread(np.array(places), 0.125, 4)
    assert all(after - before > 0.125 - 1e-9 for before, after in itertools.pairwise([-0.0625, *moved, 4.0625]))


def test_with_nothing_to_draw_a_figure_says_so(study):
    result = afdask.find_modules(study.result.assign(significant=study.result["pvalue"] < 0))
    plots = (afdask.plot.evidence, afdask.plot.patterns, afdask.plot.comembership, afdask.plot.signed_evidence)
    figures = [plot(result) for plot in plots]
    figures += [afdask.plot.modules(study.cohort, result), afdask.plot.pathways(study.pathways[:0])]
    assert all("nothing to draw" in figure.texts[0].get_text() for figure in figures)


def test_figures_show_in_a_notebook_and_leave_the_settings_alone(study):
    before = matplotlib.rcParams.copy()
    figure = afdask.plot.qq(study.result)
    assert Image.open(io.BytesIO(figure._repr_png_()[0])).size == (720, 700)
    np.testing.assert_array_equal(Image.open(io.BytesIO(figure_bytes(figure))), figure.canvas.buffer_rgba())
    assert figure_bytes(figure, "pdf") == figure_bytes(afdask.plot.qq(study.result), "pdf")
    assert dict.__eq__(matplotlib.rcParams, before)


def test_text_keeps_its_place_when_the_figure_is_cropped():
    figure = new_figure(3, 2)
    add_axes(figure, 1, 1, 1, 0.5).set(xticks=[], yticks=[])
    write(figure, 1.2, 1.2, "inside")
    inked = []
    for crop in (None, "tight"):
        figure.savefig(file := io.BytesIO(), format="png", bbox_inches=crop)
        picture = ImageOps.invert(Image.open(file).convert("L"))
        rows, columns = np.nonzero(np.array(picture.crop(picture.getbbox()))[5:-5, 5:-5] > 128)
        inked.append((rows.mean(), columns.mean()))
    assert inked[1] == pytest.approx(inked[0], abs=1.5)


def test_each_cell_of_a_heatmap_colours_its_own_pixels():
    values, sheet = np.array([[0, 1, 0.5], [1, 0.25, 0]]), Sheet(4, 3)
    sheet.heatmap(Box(0.5, 0.25, 3, 2), values, SEQUENTIAL, 0, 1, "cells")
    picture = np.array(Image.open(io.BytesIO(figure_bytes(sheet.figure))))
    expected = SEQUENTIAL(values, bytes=True).repeat(200, axis=0).repeat(200, axis=1)
    np.testing.assert_array_equal(picture[150:550, 100:700][3:-3, 3:-3], expected[3:-3, 3:-3])  # Within the outline.


def test_wrong_arguments_are_named(study):
    with pytest.raises(afdask.InputError, match="Call read_cohort first"):
        afdask.plot.modules(study.result, study.cohort)
    with pytest.raises(afdask.InputError, match="Call find_modules first"):
        afdask.plot.modules(study.cohort, study.tested)
    with pytest.raises(afdask.InputError, match="The cohort lacks the gene"):
        afdask.plot.modules(study.cohort.isel(gene=slice(200, None)), study.result)
    with pytest.raises(afdask.InputError, match="the DataFrame that enrich returns"):
        afdask.plot.pathways(study.result)
