"""A result that was cut, masked or stored elsewhere gives the same answers, or says why it cannot."""

import numpy as np
import pytest
import xarray as xr

import afdask
from afdask.report.page.methods import methods
from tests.modules.made_up import blocks, many_phenotypes

STEPS = [afdask.find_modules, afdask.comembership, afdask.summary, afdask.to_frame, afdask.plot.comembership]


def test_the_significant_genes_alone_give_the_same_modules(study):
    chosen = study.result["significant"].values
    found = afdask.find_modules(study.result.isel(gene=chosen))
    xr.testing.assert_equal(found, study.result.isel(gene=chosen))
    assert f"{chosen.sum()} of the 399 tested genes" in found.attrs["notices"][-1]


def test_a_selection_of_noise_gives_no_module():
    pvalues = np.linspace(1e-4, 0.03, 90).reshape(30, 3).T.ravel()  # The first 90 of 3,000, shared out in turn.
    result = blocks([30, 30, 30], pvalue=pvalues)[1]
    assert afdask.find_modules(result).sizes["module_id"] == 3
    assert afdask.find_modules(result.assign_attrs(genes=3000)).sizes["module_id"] == 0


def test_steps_that_need_all_genes_refuse_a_selection(study):
    part = study.result.isel(gene=slice(50))
    for step in (
        lambda: afdask.enrich(part, {"a": study.genes}),
        lambda: afdask.module_scores(study.cohort, part),
        lambda: afdask.plot.qq(part),
        lambda: afdask.plot.histogram(part),
    ):
        with pytest.raises(afdask.InputError, match="only 50 of the 399 tested genes"):
            step()
    text = " ".join(str(afdask.summary(part)).split())
    assert "399 tested" in text and "count only 50 of the 399" in text
    assert any("selected significant" in text.get_text() for text in afdask.plot.signed_evidence(part).texts)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda result: result.isel(phenotype=[0, 1]), "all 5 phenotypes"),
        (lambda result: result.isel(phenotype=[1, 0, 2, 3, 4]), "in their order"),
        (lambda result: result.isel(phenotype=0), "a list or a mask"),
        (lambda result: result.isel(gene=0), "a list or a mask"),
        (lambda result: result.where(result["significant"], drop=True), "not with where"),
        (lambda result: result.transpose(), "transpose"),
        (lambda result: result.isel(gene=[0, 0, 1]), "repeats a gene"),
        (lambda result: result.isel(gene=[]), "without a gene"),
        (lambda result: result.isel(module_id=[0]), "not in module_id"),
    ],
)
def test_other_changes_are_refused(study, change, message):
    for step in STEPS:
        with pytest.raises(afdask.InputError, match=message):
            step(change(study.result))


@pytest.mark.parametrize("options", [{}, {"method": "kmeans", "merge": None}, {"min_size": 500}])
@pytest.mark.parametrize("engine", ["h5netcdf", "zarr"])
def test_modules_survive_other_stores(study, options, engine, tmp_path):
    result = afdask.find_modules(study.result, **options).assign_attrs(notices=["Only one."])
    if engine == "zarr":
        result.to_zarr(tmp_path / "stored", zarr_format=2)
    else:
        result.to_netcdf(tmp_path / "stored", engine=engine)
    with xr.open_dataset(tmp_path / "stored", engine=engine) as stored:
        assert methods(stored, None) == methods(result, None)
        assert str(afdask.summary(stored)) == str(afdask.summary(result))
        again = afdask.find_modules(stored, **options)
        assert again.attrs["notices"][0] == "Only one."
        np.testing.assert_array_equal(again["module"], result["module"])


def test_comembership_survives_netcdf(tmp_path):
    matrix = afdask.comembership(many_phenotypes([5, 4], 20)[1])
    matrix.to_netcdf(tmp_path / "matrix.nc", engine="h5netcdf")
    np.testing.assert_array_equal(xr.load_dataarray(tmp_path / "matrix.nc", engine="h5netcdf"), matrix)
