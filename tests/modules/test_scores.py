"""Module scores against a plain singular value decomposition."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import afdask
from afdask.modules import scores
from afdask.modules.expression import summaries
from afdask.simulation.planted import planted_cohort
from tests.modules.made_up import blocks


@pytest.fixture(scope="module")
def planted():
    cohort = planted_cohort(400, 80, module_size=100).compute()
    cohort["expression"][3, :5] = np.nan
    cohort["expression"][4] = 0.1
    return cohort, afdask.find_modules(blocks([100, 30], genes=list(cohort["gene"].values[:130]))[1])


@pytest.mark.parametrize("dense_up_to", [500, 10])
def test_a_score_is_the_first_principal_component_of_the_standardised_genes(planted, dense_up_to, monkeypatch):
    monkeypatch.setattr(scores, "_DENSE_UP_TO", dense_up_to)
    cohort, result = planted
    found = afdask.module_scores(cohort.isel(gene=slice(None, None, -1)), result)
    assert list(found) == ["M1", "M2"] and list(found.index) == list(cohort["sample"].values)
    for name, genes in (("M1", [*range(4), *range(5, 100)]), ("M2", range(100, 130))):
        values = cohort["expression"][list(genes)].to_pandas().T.astype(float)
        values = ((values - values.mean()) / values.std(ddof=0)).fillna(0)
        first = np.linalg.svd(values)[0][:, 0] * np.sqrt(80)
        np.testing.assert_allclose(found[name], first * np.sign(first @ values.mean(axis=1)), atol=1e-4)


@given(st.integers(1, 9), st.integers(1, 4), st.lists(st.lists(st.integers(0, 8), max_size=9), max_size=3))
def test_requests_get_their_genes_in_order_from_any_chunks(rows, columns, wanted):
    values = np.arange(36.0).reshape(9, 4)
    cohort = xr.Dataset({"expression": (("sample", "gene"), values.T)}).chunk(gene=rows, sample=columns)
    answers = summaries(cohort, [(np.array(genes, int), np.ndarray.tolist) for genes in wanted])
    assert answers == [values[genes].tolist() for genes in wanted]


def test_a_cohort_that_lacks_or_repeats_a_gene_is_refused(planted):
    for genes, words in ((range(1, 130), "lacks"), ([0, *range(130)], "repeats")):
        with pytest.raises(afdask.InputError, match=f'{words} the gene "{planted[0]["gene"].values[0]}"'):
            afdask.module_scores(planted[0].isel(gene=list(genes)), planted[1])


def test_modules_too_large_for_memory_are_thinned_with_a_notice(planted, monkeypatch, caplog):
    whole = afdask.module_scores(*planted)
    monkeypatch.setattr(scores, "MOST_VALUES", 1000)
    assert afdask.module_scores(*planted).corrwith(whole).min() > 0.98
    assert "80 of their 130 genes" in caplog.text


def test_no_module_gives_no_column(planted):
    assert afdask.module_scores(planted[0], afdask.find_modules(planted[1], min_size=500)).shape == (80, 0)
