"""The jobs on several cohorts: a meta-analysis with the outputs of a run, and a replication's files."""

import hashlib
from collections.abc import Sequence
from datetime import date
from typing import Any

import pandas as pd
import xarray as xr

from afdask.association.costs import Shape
from afdask.association.fingerprint import row_digests
from afdask.errors import InputError, counted, some
from afdask.meta.analyse import analysed, meta_settings
from afdask.meta.cohorts import matched_cohorts
from afdask.meta.read import with_correlation, with_samples
from afdask.meta.replication import replication
from afdask.meta.sources import named_sources, opened
from afdask.pipeline.job import Job, with_modules
from afdask.pipeline.results import OUTPUTS, save_result
from afdask.report.tsv import tsv_bytes
from afdask.storage.folder import Folder
from afdask.storage.location import Location
from afdask.storage.space import require_space


def read_sources(sources: Any, samples: Sequence[float], correlation: Sequence[str]) -> dict[str, xr.Dataset]:
    """Open the sources, and return their scores by name.

    The values of `samples` and `correlation` belong, in order, to the sources that are not afdask runs.
    """
    scores = {name: opened(source, name) for name, source in named_sources(sources).items()}
    tables = [name for name, own in scores.items() if "fingerprint" not in own.attrs]
    for flag, values, apply in (("samples", samples, with_samples), ("correlation", correlation, with_correlation)):
        if values and len(values) != len(tables):
            raise InputError(
                f"--{flag} was given {counted(len(values), 'time')}, but belongs once to each source that is not an "
                f"afdask run, in their order: {some(tables, 16)}."
            )
        scores |= {name: apply(scores[name], value) for name, value in zip(tables, values, strict=False)}
    return scores


def meta_in(folder: Folder, sources: dict[str, xr.Dataset], job: Job) -> xr.Dataset:
    """Run a meta-analysis in a folder that the caller has claimed. `sources` is emptied, to free its memory."""
    matched = matched_cohorts(sources)
    sources.clear()
    settings, inputs = meta_settings(matched, job.bootstraps, job.tests), job.files
    job = job.with_names_read(matched)
    parameters = settings.attributes() | {"the digest of the cohorts": _digest(matched)}
    if not job.overwrite:
        folder.refuse(folder.differences(parameters))
    needed = Shape.of(matched, settings).output_bytes(job.bootstraps) + matched["cohort_zscore"].nbytes
    require_space(folder.out, needed, "the output, which grows with --bootstraps,")
    result, pathways = with_modules(analysed(matched, settings, job.bootstraps, folder.scratch), job)
    result = result.assign_attrs(date=date.today().isoformat(), command=job.command, inputs=[*inputs, *job.files])
    folder.clear(OUTPUTS)
    folder.record(parameters=parameters)
    save_result(folder, result, None, pathways, job.pdf)
    return result


def replication_files(
    discovery: str, other: Any, alpha: float, out: str | None, overwrite: bool
) -> tuple[pd.DataFrame, list[bytes]]:
    """Return a replication's table, and the TSV files of its genes and its modules. Write them if `out` is given."""
    places = [] if out is None else [Location.of(out), Location.of(f"{out.removesuffix('.tsv')}-modules.tsv")]
    for place in places:
        if place.exists() and (place.is_folder() or not overwrite):
            raise InputError(f"{place} exists already. Choose another --out, or replace a file with --overwrite.")
    table = replication(discovery, other, alpha=alpha)
    files = [tsv_bytes(table), *([tsv_bytes(pd.DataFrame(table.attrs["modules"]))] if table.attrs["modules"] else [])]
    for place, content in zip(places, files, strict=False):
        place.write_bytes(content)
    return table, files


def _digest(matched: xr.Dataset) -> str:
    """Return a digest of the cohorts' z-scores, sizes and correlations, by which a folder recognises its inputs."""
    parts = (matched[name].values for name in ("cohort_zscore", "cohort_samples", "cohort_correlation"))
    return hashlib.sha256(b"".join(row_digests(own.reshape(-1, own.shape[-1])) for own in parts)).hexdigest()[:16]
