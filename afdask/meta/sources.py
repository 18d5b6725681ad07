"""Open the cohorts that the user names, from results, folders, files or tables."""

import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from afdask.association.settings import recorded_variants
from afdask.errors import InputError
from afdask.meta.read import uncorrelated_scores, with_correlation
from afdask.meta.scores_file import SCORES
from afdask.phenotypes.marginal.tests import zscores
from afdask.schema import variables
from afdask.storage.folder import read_manifest
from afdask.storage.location import Location, redact
from afdask.storage.stores import SEAL, read_dataset


def named_sources(sources: Any) -> dict[str, Any]:
    """Return the sources by name. In a list, a path is named after its file or folder, and others are numbered."""
    if isinstance(sources, Mapping) and not isinstance(sources, xr.Dataset):
        named = {str(name): source for name, source in sources.items()}
    else:
        listed = list(sources) if isinstance(sources, list | tuple) else [sources]
        names = [_name(source) for source in listed]
        is_clear = {name: bool(name) and times == 1 for name, times in Counter(names).items()}
        named = {
            name if is_clear[name] else f"{name or 'cohort'} {number}": source
            for number, (name, source) in enumerate(zip(names, listed, strict=True), 1)
        }
    if not named:
        raise InputError(
            "No cohort was given. Give a list of results, of runs' folders, or of what read_scores returns."
        )
    return named


def opened(source: Any, name: str) -> xr.Dataset:
    """Return one cohort's scores, or its whole result. Tables from other tools still lack their correlation."""
    if isinstance(source, str | os.PathLike):
        location = Location.of(source)
        manifest = read_manifest(location) if location.is_folder() else None
        if manifest is not None and not (manifest["finished"] and (location / "results.zarr").exists()):
            raise InputError(
                f"{location} holds no finished run. Wait for it, or run the same command again to finish it."
            )
        if manifest is not None or (location.address.endswith("results.zarr") and (location / SEAL).exists()):
            source = read_dataset(location / "results.zarr" if manifest else location, "result")
    if not isinstance(source, xr.Dataset):
        source = uncorrelated_scores(source)
    variants = recorded_variants(source.attrs)
    if obstacle := variants.procedure.meta_obstacle or variants.scheme.meta_obstacle:
        raise InputError(
            f"{name} was tested with {obstacle}, so its z-scores may not be standard normal for genes without an "
            "association. Test it again with the defaults."
        )
    if "zscore" not in source and "effect" in source:  # An earlier release stored the evidence alone.
        pairs = (source[each].transpose("gene", "phenotype").values for each in ("evidence", "direction"))
        source = source.assign(variables(zscore=zscores(*pairs)))
    if "zscore" not in source or not {"gene", "phenotype"} <= {*source.indexes} & {*source["zscore"].dims}:
        raise InputError(
            f"{name} has no z-scores by gene and phenotype. Give what associate, run or read_scores returns."
        )
    if not source.indexes["gene"].is_unique or np.isinf(source["zscore"].values).any():
        raise InputError(f"{name} repeats a gene, or has an infinite z-score. Give it as afdask returned it.")
    return source.transpose(..., "gene", "phenotype", "other_phenotype", "annotation", missing_dims="ignore")


def with_known_correlation(scores: xr.Dataset, name: str) -> xr.Dataset:
    """Return scores from `opened` with the correlation of their z-scores, which is estimated for a plain table."""
    if "cohort" in scores.dims:
        raise InputError(f"{name} is itself a meta-analysis. Give each of its cohorts in its place.")
    if "fingerprint" not in scores.attrs and "zscore_correlation" not in scores:
        return with_correlation(scores.assign_attrs({"source": name, "notices": []} | scores.attrs))
    if "zscore_correlation" not in scores or "phenotype_effective_samples" not in scores:
        raise InputError(
            f"{name} was stored by an earlier release of afdask, and lacks the correlation of its z-scores. Have its "
            "site run the same command again with this release, into the same folder. That reuses the tests and the "
            f"replicates, and adds {SCORES}. In Python, call associate again."
        )
    is_square = scores["zscore_correlation"].dims == ("phenotype", "other_phenotype")
    if not is_square or not set(scores["phenotype"].values) <= set(scores["other_phenotype"].values):
        raise InputError(
            f"{name}: zscore_correlation no longer matches the phenotypes. If you rename a phenotype, rename it along "
            '"other_phenotype" too. Select genes with isel or sel, and not with where.'
        )
    return scores


def _name(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        return ""
    parts = redact(os.fspath(source)).rstrip("/").split("/")
    if parts[-1] in (SCORES, "results.zarr") and len(parts) > 1:
        return parts[-2].strip(".")
    return parts[-1].partition(".")[0]
