"""Every format gives the cohort that text gives."""

import copy
import gzip
import json

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from afdask import InputError
from afdask.formats.arrays import xarray_objects as arrays
from afdask.formats.context import Context
from afdask.formats.tables import frames
from afdask.formats.text.geo import series_table
from tests.cohort.made import assert_holds, make_expression

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def annotated(expression, samples, convert=np.array):
    obs = samples.set_index("id").loc[expression.columns]
    var = pd.DataFrame({"symbol": expression.index.str.lower()}, expression.index)
    return anndata.AnnData(convert(expression.T.to_numpy()), obs, var)


def labelled(expression):
    return xr.DataArray(expression, dims=("left", "right"))


def stored(write):
    def save(frame, path):
        write(frame, path)
        return path

    return save


FORMS = {
    "frame": lambda frame, path: frame,
    "frame with a column of names": lambda frame, path: frame.reset_index(names="name"),
    "frame of text": lambda frame, path: frame.astype(str),
    "nullable frame": lambda frame, path: frame.astype("Float64"),
    "Arrow table": lambda frame, path: pa.table(frame),
    "DataArray": lambda frame, path: labelled(frame),
    "lazy DataArray": lambda frame, path: labelled(frame).chunk(4),
    "xlsx": stored(lambda frame, path: frame.to_excel(path.open("wb"), engine="xlsxwriter", startrow=2, startcol=1)),
    "Parquet": stored(lambda frame, path: frame.to_parquet(path, row_group_size=4)),
    "Zarr 2": stored(lambda frame, path: labelled(frame).chunk(4).to_dataset(name="x").to_zarr(path, zarr_format=2)),
    "Zarr 3": stored(lambda frame, path: labelled(frame).chunk(5).to_dataset(name="x").to_zarr(path, zarr_format=3)),
}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    for module in (arrays, frames):
        monkeypatch.setattr(module, "TILE_VALUES", 30)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_either_way_round(form, turned, read, expression, samples, tmp_path):
    samples = samples[samples["id"] != "MB-006"]
    cohort = read(FORMS[form](expression.T if turned else expression, tmp_path / "input"), samples)
    assert_holds(cohort, expression.drop(columns="MB-006"), samples)
    assert list(cohort.excluded_sample.values) == ["MB-006"]


@pytest.mark.parametrize("form", ["frame", "Arrow table", "xlsx", "Parquet"])
def test_each_form_of_sample_table(form, read, expression, samples, tmp_path):
    assert_holds(read(samples=FORMS[form](samples.set_index("id"), tmp_path / "input")), expression, samples)


@pytest.mark.parametrize("place", ["memory", "h5ad", "backed", "zarr"])
@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_anndata_carries_its_sample_table(place, convert, read, expression, samples, tmp_path):
    expression.iloc[3, ::2] = 0
    source = annotated(expression, samples, convert)
    if place != "memory":
        (source.write_zarr if place == "zarr" else source.write_h5ad)(tmp_path / "input")
        source = anndata.read_h5ad(tmp_path / "input", backed="r") if place == "backed" else tmp_path / "input"
    cohort = read(source, None)
    assert_holds(cohort, expression, samples)
    assert list(cohort.gene_annotation.sel(annotation="symbol").values) == list(expression.index.str.lower())


def test_a_layer_is_chosen_by_name(read, expression, samples, tmp_path):
    data = annotated(expression, samples, da.from_array)
    data.layers["doubled"] = 2 * expression.T.to_numpy()
    data.write_h5ad(tmp_path / "a.h5ad")
    assert_holds(read(data, None), expression, samples)
    for source in (data, tmp_path / "a.h5ad"):
        assert_holds(read(source, None, layer="doubled"), 2 * expression, samples)
        with pytest.raises(InputError, match=r'no layer "double"\. Did you mean "doubled"'):
            read(source, None, layer="double")
    with pytest.raises(InputError, match="a DataFrame has no layers"):
        read(layer="doubled")


def test_a_dataset_carries_its_sample_table(read, expression, samples):
    table = samples.set_index("id").loc[expression.columns].rename_axis("right").to_xarray()
    dataset = table.assign(raw=labelled(expression).T, scaled=labelled(expression / 2))
    assert_holds(read(dataset, None, layer="raw"), expression, samples)
    with pytest.raises(InputError, match=r'"raw", "scaled".*layer= \(--layer\)'):
        read(dataset, None)


@pytest.mark.parametrize("form", ["frame", "DataArray", "lazy DataArray", "Parquet", "Zarr 2"])
def test_only_float32_stays_float32(form, read, expression, tmp_path):
    for dtype, expected in (("float32", "float32"), ("int32", "float64")):
        frame = expression.fillna(0).astype(dtype)
        cohort = read(FORMS[form](frame, tmp_path / dtype))
        assert cohort.expression.dtype == expected
        assert_array_equal(cohort.expression, frame)


def test_only_the_first_block_of_a_lazy_array_is_checked_at_once(read):
    expression = make_expression(genes=2100)
    expression.iloc[2090, 4] = np.inf
    cohort = read(labelled(expression).chunk(500), transform="inverse-normal")
    assert cohort.expression.chunks == ((2048, 52), (14,))
    with pytest.raises(InputError, match='gene "2091" has the value inf in sample 5'):
        cohort.compute()


def test_arguments_are_left_as_they_were(read, expression, samples):
    array = labelled(expression.abs())
    before = copy.deepcopy((array, samples))
    read(array, samples, transform="log2")
    read(array, samples).expression.values[:] = 0
    xr.testing.assert_identical(array, before[0])
    pd.testing.assert_frame_equal(samples, before[1])


def test_what_has_no_identifiers_is_refused(read, expression, tmp_path):
    zarr.save_array(tmp_path / "bare.zarr", expression.to_numpy())
    for source in (expression.to_numpy(), xr.DataArray(expression.to_numpy()), tmp_path / "bare.zarr"):
        with pytest.raises(InputError, match="identifiers"):
            read(source)
    with pytest.raises(InputError, match=r"carries no sample table.*samples= \(--samples\)"):
        read(samples=None)


def test_zarr_zeros_are_not_missing_and_pickles_are_not_opened(read, expression, samples, tmp_path):
    expression.iloc[0, 0] = 0
    description = FORMS["Zarr 2"](expression, tmp_path / "a.zarr") / "x" / ".zarray"
    (tmp_path / "a.zarr" / ".zmetadata").unlink()
    layout = json.loads(description.read_text())
    description.write_text(json.dumps(layout | {"fill_value": 0.0}))
    assert_holds(read(tmp_path / "a.zarr"), expression, samples)
    description.write_text(json.dumps(layout | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="pickle"):
        read(tmp_path / "a.zarr")


def test_sheets_are_chosen_by_name(read, expression, samples, tmp_path):
    path, rounded = tmp_path / "study.xlsx", expression.abs().add(1).round(3)
    with pd.ExcelWriter(path) as book:
        rounded.to_excel(book, sheet_name="values")
        samples.to_excel(book, sheet_name="clinical")
    with pytest.raises(InputError, match=r'"values", "clinical".*sheet= \(--sheet\)'):
        read(path)
    with pytest.raises(InputError, match='Did you mean "values"'):
        read(path, sheet="value")
    assert_holds(read(path, path, sheet="values", samples_sheet="clinical", decimal=","), rounded, samples)


def series_matrix(expression, samples):
    """Each sample's characteristics are packed upwards, as GEO does where one is absent."""
    table = samples.set_index("id").loc[expression.columns]
    traits = [[f"{key}: {value}" for key, value in row.dropna().items()] for _, row in table.iterrows()]
    lines = [
        ["!Series_title", "A study, made up"],
        ["!Sample_title", *(f"lung {name}" for name in table.index)],
        ["!Sample_geo_accession", *table.index],
        *(["!Sample_characteristics_ch1", *([*own, ""][at] for own in traits)] for at in range(table.shape[1])),
    ]
    above = "".join(label + "".join(f'\t"{cell}"' for cell in cells) + "\n" for label, *cells in lines)
    values = expression.to_csv(sep="\t", index_label="ID_REF", na_rep="null")
    return f"{above}!series_matrix_table_begin\n{values}!series_matrix_table_end\n"


def test_a_series_matrix_carries_its_characteristics(read, file, expression, samples):
    samples.loc[3, "size"] = np.nan
    body = series_matrix(expression, samples)
    assert_holds(read(file(gzip.compress(body.encode())), None), expression, samples)
    with pytest.raises(InputError, match="cut short"):
        read(file(body[: body.index("GENE5")]), None)


def test_a_series_matrix_without_values_serves_as_the_sample_table(read, file, expression, samples):
    path, titled = file(series_matrix(expression.iloc[:0], samples)), expression.add_prefix("lung ")
    with pytest.raises(InputError, match="holds no values"):
        read(path, None)
    assert_holds(read(titled, path), titled, samples.assign(id="lung " + samples["id"]))


@pytest.mark.parametrize("form", ["{}: {};", "{}: {}, ", "{}={} | ", "{}: {} / ", "{}={} "])
def test_packed_repeated_and_broken_lines_of_geo(form, read, file, expression, samples):
    packed = [
        "".join(form.format(*pair) for pair in row.items()).rstrip(", |/") for _, row in samples.iloc[:, 1:].iterrows()
    ]
    lines = {
        "geo_accession": [f"GSM{at}" for at in range(14)],
        "description\t": ["Lysed.\rThen\nwashed."] * 7 + list(samples["id"][7:]),
        "description": list(samples["id"][:7]) + [""] * 7,
        "characteristics_ch1": [*packed[:-1], packed[-1].replace("age", "Age")],
    }
    body = "".join(
        f"!Sample_{key.strip()}" + "".join(f'\t"{cell}"' for cell in cells) + "\n" for key, cells in lines.items()
    )
    assert_holds(read(samples=file(body)), expression, samples)


@pytest.mark.parametrize(
    ("cell", "column", "value"),
    [
        ("sex (f=female, m=male): f", "sex (f=female, m=male)", "f"),
        ("age, at day 1 (y): 50", "age, at day 1 (y)", "50"),
        ("clinic: bmi: 27; age: 50", "bmi", "27"),
        ("clinic: bmi=27;age=50", "age", "50"),
        ("Lung tissue; bmi: 27; age: 50", "bmi", "27"),
        ("bmi: 27.5. age: 50.5.", "age", "50.5"),
        ("drawn: 12:30, fasting", "drawn", "12:30, fasting"),
    ],
)
def test_keys_of_geo_that_hold_separators(cell, column, value):
    table = series_table(["!Sample_geo_accession\tGSM1", f"!Sample_characteristics_ch1\t{cell}"], "", Context())
    assert table.cells(table.header.index(column)) == [value]


def test_a_number_in_a_description_of_geo():
    lines = ["geo_accession\tGSM1", "description\tage: 50", "description\tNote: washed twice"]
    table = series_table([f"!Sample_{line}" for line in lines], "", Context())
    assert table.cells(table.header.index("age")) == ["50"] and "Note" not in table.header
