"""Give one reader damaged files, guided by coverage, and report every outcome but a cohort or a refusal.

Run ``python -m benchmarks.fuzz READER FOLDER [SECONDS]``. It needs atheris, and afdask's extra for tests.
The folder keeps the corpus, and a file for each finding. A crash, or a hang of 20 s, ends the run.
"""

import io
import logging
import random
import re
import resource
import sys
import time
import traceback
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import atheris

with atheris.instrument_imports(include=["afdask.formats", "afdask.cohort"]):
    import anndata
    import dask
    import pyreadstat
    import scipy.sparse
    import xarray as xr

    from afdask import InputError, read_cohort
    from afdask.cohort.genes.gmt import read_gene_sets
    from afdask.formats.text import text_grid as text
    from tests.cohort.made import make_expression, make_samples
    from tests.formats import r_writer as r

MEMORY_BYTES, SLOW_SECONDS = 4 * 2**30, 3
# This parts the files of an archive, so that the fuzzer changes their content and not their checksums.
NEXT_FILE = b"\n--next file--\n"
WORDS = '0|-1|1e308|1e999|99999999999|1,234|NA|null|[]|{}|true|é|²|٣|#|"|,|;|\t|\n|\r|\f|\0| |'.encode().split(b"|")
BYTES = [b"\0", b"\x01", b"\x7f", b"\xff", b"\x7f\xff\xff\xff", b"\xff\xff\xff\x7f", b"\x80\0\0\0"]
MATRIX = make_expression(4, 8)
TABLE = make_samples(8)[["id", "size", "grade", "site"]].assign(day="2024-01-31", dose="3 mg")


def written(write: Callable[[Path], Any], path: Path) -> dict[str, bytes]:
    """Return what `write` puts at the path: one nameless file, or the files of a folder or a workbook."""
    write(path)
    if path.is_dir():
        return {str(file.relative_to(path)): file.read_bytes() for file in sorted(path.rglob("*")) if file.is_file()}
    if not zipfile.is_zipfile(path):
        return {"": path.read_bytes()}
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "theme" not in name and "doc" not in name}


def seeds(reader: str, path: Path) -> list[dict[str, bytes]]:
    """Return sound files for a reader."""
    names, tabbed, long = "\t".join(MATRIX), MATRIX.to_csv(sep="\t"), MATRIX.reset_index().melt("index")
    table = TABLE.set_index("id").loc[MATRIX.columns]
    sizes, pairs = ("\t".join(f"{key}{size}" for size in table["size"]) for key in ("", "a=1; size: "))
    data = anndata.AnnData(scipy.sparse.csr_matrix(MATRIX.T), table.astype({"site": "category"}), MATRIX[[]])
    dataset = xr.DataArray(MATRIX, dims=("gene", "sample")).to_dataset(name="x")
    labels = {"variable_value_labels": {"grade": {0: "low", 1: "high", 9: "Unknown"}}}
    more = {"f": r.factor(["a", "b"] * 4, ["b", "a"]), "s": r.as_character(r.sequence(8, 1))}
    more["t"] = r.of_class("POSIXct", [1e9] * 8, tzone=r.serialised(["Europe/Paris"]))
    texts = {
        "matrix": [tabbed, MATRIX.T.to_csv(sep=";", decimal=","), "# a title\n" + long.to_csv()],
        "ranges": [
            MATRIX.assign(note='a "b",\nc').to_csv(),
            tabbed.replace("\n", "\r\n"),
            MATRIX.to_csv(sep=" ", na_rep="NA"),
        ],
        "table": [TABLE.to_csv(), TABLE.to_csv(sep=" ", index=False), TABLE.assign(size="3 Jan 2024 8:30").to_csv()],
        "gct": [f"#1.2\n4\t8\n{tabbed}", f"#1.3\n4\t8\t0\t1\nid\t{names}\nsize\t{sizes}\n{tabbed[len(names) + 2 :]}"],
        "geo": [
            f"!Sample_geo_accession\t{names}\n!Sample_characteristics_ch1\t{pairs}\n"
            f"!series_matrix_table_begin\n{tabbed}!series_matrix_table_end\n"
        ],
        "gmt": ["A\tabout\tTP53\tEGFR,1.0\nA\tna\tKRAS\n", 'B\t"TP53"\tENSG00000141510.1\nC\t7157\tTP53\n'],
    }
    content = {"x": r.matrix(MATRIX), "y": r.named_list(a=r.data_frame(TABLE, **more), b=r.data_frame(TABLE))}
    writers = {
        "r": [lambda path: path.write_bytes(r.saved(content, packed=False))],
        "xlsx": [lambda path: TABLE.assign(sum="=1+2").to_excel(path, engine="xlsxwriter")],
        "xport": [lambda path, v=v: pyreadstat.write_xport(TABLE, path, file_format_version=v) for v in (5, 8)],
        "labelled": [
            lambda path, write=write: write(TABLE, path, **({} if write is pyreadstat.write_por else labels))
            for write in (pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_por)
        ],
        "parquet": [lambda path, x=x: x.to_parquet(path, compression=None) for x in (MATRIX, long, TABLE)],
        "zarr": [lambda path: dataset.to_zarr(path, zarr_format=2, consolidated=False)],
        "h5ad": [data.write_h5ad],
    }
    if reader in texts:
        return [{"": each.encode()} for each in texts[reader]]
    if reader not in writers:
        raise SystemExit(f"The readers are {', '.join([*texts, *writers])}.")
    return [written(write, path) for write in writers[reader]]


def packed(names: list[str], data: bytes) -> bytes:
    if names == [""]:
        return data
    with zipfile.ZipFile(target := io.BytesIO(), "w") as archive:
        for name, content in zip(names, data.split(NEXT_FILE), strict=False):
            archive.writestr(name, content)
    return target.getvalue()


def mutated(data: bytes, most: int, seed: int) -> bytes:
    """Change a word or overwrite some bytes, which keeps a file's structure, or else leave it to libFuzzer."""
    chance, words = random.Random(seed), list(re.finditer(rb"[\w.]+", data))
    if not words or (way := chance.random()) < 0.3:
        return atheris.Mutate(data, most)
    if way < (0.4 if b"\0" in data else 0.9):
        (start, stop), new = chance.choice(words).span(), chance.choice([*WORDS, *[chance.choice(words)[0]] * 8])
    else:
        start, new = chance.randrange(len(data)), chance.choice([*BYTES, chance.randbytes(1)])
        stop = start + len(new)
    return (data[:start] + new + data[stop:])[:most]


def read(reader: str, path: Path) -> None:
    if reader == "gmt":
        read_gene_sets(path)
    elif reader in ("table", "xlsx", "xport", "labelled"):
        read_cohort(MATRIX, path, "size,grade:ordinal", "site,day,dose")
    elif reader == "ranges":
        cohorts = []
        text._RANGE_ROWS = 0
        for text.RANGE_BYTES in (2**23, 60):
            try:
                cohorts.append(read_cohort(path, TABLE, "size").expression.to_pandas().to_csv())
            except InputError:
                cohorts.append("refused")
        assert cohorts[0] == cohorts[1], "The file reads differently when it is cut into ranges."
    else:
        read_cohort(path, None if reader in ("r", "geo", "h5ad") else TABLE, "size")


def main(reader: str, folder: str, seconds: str = "120") -> None:
    (corpus := Path(folder, reader, "corpus")).mkdir(parents=True, exist_ok=True)
    path, seen = corpus.parent / "input", set()
    sound = seeds(reader, corpus.parent / f"seed-{time.time_ns()}.{reader}")
    for number, files in enumerate(sound):
        (corpus / f"seed-{number}").write_bytes(NEXT_FILE.join(files.values()))

    def attempt(data: bytes) -> None:
        path.write_bytes(packed(list(sound[0]), data))
        start, finding = time.process_time(), ""
        try:
            read(reader, path)
        except InputError as error:
            finding = "memory" if "more memory" in str(error) else ""
        except Exception as error:
            last = [frame for frame in traceback.extract_tb(error.__traceback__) if "afdask" in frame.filename][-1:]
            finding = "-".join([type(error).__name__, *(f"{Path(at.filename).stem}-{at.lineno}" for at in last)])
        finding = finding or ("slow" if time.process_time() - start > SLOW_SECONDS else "")
        if finding and finding not in seen:
            seen.add(finding)
            print(f"Finding: {path.rename(path.with_name(finding))}", flush=True)

    logging.disable()
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    dask.config.set(scheduler="sync")
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    limits = [f"-max_total_time={seconds}", "-timeout=20", "-rss_limit_mb=2000", f"-artifact_prefix={corpus.parent}/"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, "-len_control=0"], attempt, custom_mutator=mutated)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
