"""Transforms, large matrices, cohort stores, and remote places."""

import functools
import http.server
import json
import shutil
import tempfile
import threading
import traceback
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from afdask import InputError, import_cohort, open_cohort, read_cohort
from afdask.cohort.matrix import blocks, workplace
from afdask.formats.arrays import xarray_objects as arrays
from afdask.formats.context import Context
from afdask.formats.text import text_grid as text
from afdask.storage import chunks
from afdask.storage.location import Location
from tests.cohort.made import COVARIATES, PHENOTYPES, assert_holds, make_expression, make_samples, said
from tests.support import free_port


def by_formula(counts, transform):
    if transform == "intensity":
        logs = pd.DataFrame(np.log2(np.where(counts > 0, counts, np.nan)))
        return logs - logs.sub(logs.median(axis=1), axis=0).median()
    if transform == "counts":  # The factors are held to edgeR's elsewhere; here they must not depend on the tiling.
        named = pd.DataFrame(counts, columns=[f"s{at}" for at in range(counts.shape[1])]).rename(index="g{}".format)
        table = pd.DataFrame({"y": range(counts.shape[1])}, named.columns)
        return read_cohort(named, table, "y", transform="counts").expression
    if transform == "log2":
        return np.log2(counts + 1)
    if transform == "log-cpm":
        return np.log2(1e6 * (counts + 0.5) / (np.nansum(counts, axis=0) + 1))
    if transform == "inverse-normal":
        ranks = scipy.stats.rankdata(counts, axis=1, nan_policy="omit")
        return scipy.stats.norm.ppf((ranks - 3 / 8) / (np.isfinite(counts).sum(axis=1)[:, None] + 1 / 4))
    return counts


@settings(max_examples=60)
@given(
    st.sampled_from([None, "log2", "log-cpm", "inverse-normal", "counts", "intensity"]),
    st.sampled_from(["memory", "streamed", "lazy", "large and lazy"]),
    st.integers(2, 40),
    st.tuples(st.integers(1, 12), st.integers(1, 14)),
    st.sampled_from([0, 1000, 10**9]),
    st.booleans(),
)
def test_any_tiling_gives_the_formula(transform, way, genes, tile, reading_bytes, turned):
    counts, samples = (make_expression(genes) ** 2).round(-1), make_samples()
    counts.iloc[0] += 10
    if transform == "counts":
        counts.iloc[2::3] //= 40
    expected = by_formula(counts.drop(columns="MB-004").to_numpy(), transform)
    array = xr.DataArray(counts.T if turned else counts)
    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.object(chunks, "_BLOCK_GENES", 8),
        mock.patch.object(blocks, "_BAND_VALUES", 100),
        mock.patch.object(blocks, "_READING_BYTES", reading_bytes),
        mock.patch.object(arrays, "_tile_shape", lambda shape, grain: tile),
        mock.patch.object(workplace, "IN_MEMORY_BYTES", 0 if way in ("streamed", "large and lazy") else 10**9),
    ):
        source = array.chunk(dict(zip(array.dims, tile, strict=True))) if "lazy" in way else array
        cohort = read_cohort(source, samples[samples["id"] != "MB-004"], "size", transform=transform, scratch=scratch)
        assert_allclose(cohort.expression, expected, rtol=1e-12, atol=1e-12)
        assert cohort.expression.chunksizes.get("gene", [0])[0] == (0 if way == "memory" else min(8, len(expected)))
        assert len(Location.of(scratch).names()) == (way == "streamed")
    assert cohort.attrs["transform"] == (transform or "none")


def test_counts_and_logarithms_are_recognised(read, expression):
    counts = (expression**3).abs().round()
    assert "raw read counts" in said(read(counts))
    assert "raw read counts" not in said(read(counts, transform="log-cpm")) + said(read(counts % 3)) + said(read())
    assert "seem not to be logarithms" in said(read(1e6 * (counts + 1) / (counts + 1).sum()))
    assert "look" not in said(read(1e6 * (counts + 1) / (counts + 1).sum(), transform="log2"))
    for source in (counts + 0.5, xr.DataArray(counts).chunk(4)):
        assert "--transform counts" in said(read(source))
    intensities = (2 ** (expression + 14)).fillna(0).mask(expression > 9, 0)
    for source in (intensities, xr.DataArray(intensities).chunk(4)):
        assert "--transform intensity" in said(read(source, transform="log2"))
        assert "--transform" not in said(read(source, transform="intensity"))
    assert "leave such cells empty" in said(read(np.log2(intensities.clip(1))))
    assert "logarithms already" in said(read(expression.abs(), transform="log2"))
    with pytest.raises(InputError, match=r"has the value -\d.*log2 needs counts"):
        read(-expression, transform="log2")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_huge_values_raise_no_warning_of_numpy(read, expression):
    assert "raw intensities" in said(read(1e60 * (1 + expression.abs())))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("count", [3.0, 2.5])
def test_a_shallow_sample_in_a_tile_of_its_own_keeps_its_reads(count, read, expression, monkeypatch):
    counts = (expression**3).abs().round().assign(**{"MB-003": count})
    whole = said(read(xr.DataArray(counts)))
    monkeypatch.setattr(arrays, "_tile_shape", lambda shape, grain: (9, 1))
    assert said(read(xr.DataArray(counts))) == whole
    assert f"at most {100 * 9 * count / counts.sum().median():.2g}% of the median" in whole


def test_empty_samples_and_matrices(read, expression):
    assert 'without any value: "MB-003"' in said(read(expression.assign(**{"MB-003": np.nan})))
    with pytest.raises(InputError, match="holds no numbers"):
        read(expression * np.nan)


def test_scratch_is_made_only_when_needed_and_a_failure_leaves_nothing(read, expression, tmp_path, monkeypatch):
    read(scratch=tmp_path / "scratch")
    assert not (tmp_path / "scratch").exists()
    monkeypatch.setattr(workplace, "IN_MEMORY_BYTES", 0)
    with pytest.raises(InputError, match="inf"):
        read(expression.assign(**{"MB-003": np.inf}), scratch=tmp_path / "scratch")
    assert not list(tmp_path.glob("scratch/*"))


@pytest.fixture
def store(expression, samples):
    def store(out, expression=expression, **options):
        return import_cohort(expression, samples, PHENOTYPES, COVARIATES, out=out, **options)

    return store


def test_a_full_disk_is_refused_at_the_start(read, store, tmp_path, monkeypatch):
    monkeypatch.setattr(workplace, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: mock.Mock(free=10))
    for attempt in (read, lambda: store(tmp_path / "a")):
        with pytest.raises(InputError, match="of disk"):
            attempt()


def test_an_imported_cohort_is_the_one_that_is_read(read, store, expression, tmp_path):
    frame = expression.rename(index={"GENE1": "GENE0"}).assign(symbol="é", other=1.5)
    expected = read(frame)
    for cohort in (store(tmp_path / "a", frame), open_cohort(tmp_path / "a")):
        assert cohort.expression.chunks is not None
        xr.testing.assert_identical(cohort.compute(), expected)
    assert json.loads(json.dumps(expected.attrs)) == expected.attrs
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a").expression, expected.expression)
    xr.testing.assert_equal(read(tmp_path / "a", phenotypes="size").expression, expected.expression)


def test_a_lazy_array_is_imported(store, expression, samples, tmp_path):
    assert_holds(store(tmp_path / "a", xr.DataArray(expression).chunk(4)), expression, samples)


def test_only_a_cohort_is_overwritten_and_only_when_asked(store, expression, samples, tmp_path):
    out = tmp_path / "a"
    store(out)
    with pytest.raises(InputError, match="--overwrite"):
        store(out)
    with pytest.raises(InputError, match="share no sample"):
        store(out, expression.add_prefix("GSM"), overwrite=True)
    with pytest.raises(InputError, match="inf"):
        store(out, expression.assign(**{"MB-003": np.inf}), overwrite=True)
    with pytest.raises(InputError, match="also the input"):
        store(out, out, overwrite=True)
    assert_holds(open_cohort(out), expression, samples)
    assert_holds(store(out, open_cohort(out).expression + 1, overwrite=True), expression + 1, samples)
    (out / "notes.txt").write_text("mine")
    for taken in (out, tmp_path, out / "notes.txt"):
        with pytest.raises(InputError, match=r"never overwritten|is a file"):
            store(taken, overwrite=True)
    assert (out / "notes.txt").read_text() == "mine"


def test_a_half_written_store_never_opens_and_is_replaced(read, store, expression, samples, tmp_path):
    store(tmp_path / "a")
    (tmp_path / "a" / ".zmetadata").unlink()
    with pytest.raises(InputError, match="unfinished"):
        open_cohort(tmp_path / "a")
    with pytest.raises(InputError, match="never finished"):
        read(tmp_path / "a")
    assert_holds(store(tmp_path / "a"), expression, samples)


def test_a_failed_import_leaves_nothing_and_a_link_stays_a_link(store, expression, tmp_path):
    (tmp_path / "disk").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "disk")
    for out in ("new", "link"):
        with pytest.raises(InputError, match="inf"):
            store(tmp_path / out, expression.assign(**{"MB-003": np.inf}))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["disk", "link"]
    store(tmp_path / "link")
    assert (tmp_path / "disk" / ".zmetadata").exists()


def test_a_lost_chunk_is_not_read_as_zeros(store, tmp_path):
    cohort = store(tmp_path / "a")
    (tmp_path / "a" / "expression" / "0.0").unlink()
    with pytest.raises(FileNotFoundError):
        cohort.compute()


def test_a_cohort_that_was_imported_again_since_it_was_opened_is_refused(store, expression, tmp_path):
    old = store(tmp_path / "a")
    store(tmp_path / "a", expression[::-1], overwrite=True)
    with pytest.raises(InputError, match="imported again"):
        old.compute()


def test_another_version_is_refused(store, tmp_path):
    store(tmp_path / "a")
    zarr.open_group(tmp_path / "a").attrs["format_version"] = 99
    zarr.consolidate_metadata(tmp_path / "a")
    with pytest.raises(InputError, match="format version 99"):
        open_cohort(tmp_path / "a")


def test_object_storage(s3_bucket, read, store, expression, samples, monkeypatch):
    bucket = Location.of(s3_bucket)
    (bucket / "a.parquet").write_bytes(expression.T.to_parquet())
    (bucket / "b.csv").write_bytes(samples.to_csv().encode())
    monkeypatch.setattr(workplace, "IN_MEMORY_BYTES", 0)
    cohort = read(f"{s3_bucket}/a.parquet", f"{s3_bucket}/b.csv", scratch=f"{s3_bucket}/scratch")
    assert_holds(cohort, expression, samples)
    (bucket / "a.csv").write_bytes(expression.to_csv().encode())
    with mock.patch.object(text, "RANGE_BYTES", 100), mock.patch.object(Context, "temporary_folder", None):
        for name in ("a.csv", "a.parquet"):  # Neither is copied.
            assert_holds(read(f"{s3_bucket}/{name}"), expression, samples)
    assert_holds(store(f"{s3_bucket}/cohort"), expression, samples)
    assert_holds(read(f"{s3_bucket}/cohort"), expression, samples)
    with pytest.raises(InputError, match="never overwritten"):
        store(f"{s3_bucket}/scratch", overwrite=True)
    with pytest.raises(InputError, match="was not found"):
        read(f"{s3_bucket}/absent.csv")


@pytest.fixture
def web(tmp_path):
    """The address of a server for `tmp_path` that knows no byte ranges."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_the_web_and_credentials_in_addresses(web, read, store, expression, samples, tmp_path, caplog):
    expression.to_parquet(tmp_path / "a.parquet")
    samples.to_csv(tmp_path / "b.csv.gz")
    cohort = read(f"http://me:hunter2@{web}/a.parquet", f"http://{web}/b.csv.gz?token=hunter2")
    assert_holds(cohort, expression, samples)
    assert (cohort.attrs["expression_source"], cohort.attrs["samples_source"]) == ("a.parquet", "b.csv.gz")
    store(tmp_path / "c.zarr")
    assert_holds(open_cohort(f"http://me:hunter2@{web}/c.zarr"), expression, samples)
    assert_holds(read(f"http://me:hunter2@{web}/c.zarr"), expression, samples)
    shown = [repr(cohort.attrs), caplog.text]
    for place in (f"{web}/absent.csv?token=hunter2", f"{web}/absent.zarr", f"127.0.0.1:{free_port()}/a.csv"):
        address = f"http://me:hunter2@{place}"
        for reader in (read, open_cohort):
            with pytest.raises(InputError) as caught:
                reader(address)
            shown += traceback.format_exception(caught.value)
    assert "hunter2" not in "".join(shown)
