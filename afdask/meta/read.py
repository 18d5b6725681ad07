"""`read_scores`: the results of other tools, as z-scores with their correlation."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError, option, some
from afdask.formats.context import Context
from afdask.formats.files import display_name, is_folder
from afdask.meta.correlation import correlation_text, estimated_correlation, given_correlation
from afdask.meta.features import matched_scores
from afdask.meta.score_columns import table_scores
from afdask.meta.scores_file import open_scores
from afdask.schema import FORMAT_VERSION, MAX_PHENOTYPES, text_array, variables
from afdask.storage.location import Location


def read_scores(source: Any, correlation: Any = None, samples: Any = None) -> xr.Dataset:
    """Read one cohort's results from another tool, for `meta_analyse` and `replication`.

    Parameters
    ----------
    source
        A table of z-scores with a row for each feature and a column for each phenotype. Or a dict from each phenotype
        to a table of its own, as limma, DESeq2, METAL and PLINK write them; in a list, such tables are named by their
        files. A table is a path or URL in any format, a pandas or Dask DataFrame, or a DataArray.
    correlation
        The correlation between the phenotypes' z-scores for a feature without any association: an array in the order
        of the phenotypes, or a table with their names. By default it is estimated from the z-scores.
    samples
        The number of samples, or a dict with a number for each phenotype. It decides the cohort's weight. For a binary
        phenotype give 4·cases·controls/(cases + controls). By default it is the median of a table's column of sizes.

    Returns
    -------
    xarray.Dataset
        The scores, in memory: ``zscore``, ``zscore_correlation`` and ``phenotype_effective_samples``.

    Examples
    --------
    >>> import afdask, pandas as pd
    >>> table = pd.DataFrame({"gene": ["A", "B"], "beta": [0.6, -0.1], "se": [0.2, 0.2]})
    >>> afdask.read_scores({"bmi": table}, samples=300)["zscore"].values.round(1).tolist()
    [[3.0], [-0.5]]
    """
    scores = uncorrelated_scores(source)
    return with_correlation(scores if samples is None else with_samples(scores, samples), correlation)


def uncorrelated_scores(source: Any) -> xr.Dataset:
    """Return the scores in these tables, without a correlation unless a run has written it."""
    context = Context(has_options=False)
    with context.cleanup:
        is_file = isinstance(source, str | os.PathLike) and not is_folder(Location.of(source))
        scores = open_scores(Location.of(source), context) if is_file else None
        if scores is None:
            scores = _joined(_tables(source, context), context)
        else:
            scores.attrs["source"] = display_name(Location.of(source))
    if scores.sizes["phenotype"] > MAX_PHENOTYPES:
        raise InputError(
            f"{scores.attrs['source']} has {scores.sizes['phenotype']:,} phenotypes, and the limit is "
            f"{MAX_PHENOTYPES}. Transpose it if the features are its columns."
        )
    return scores.assign_attrs(format_version=FORMAT_VERSION, notices=context.notices)


def with_correlation(scores: xr.Dataset, given: Any = None) -> xr.Dataset:
    """Return scores from `uncorrelated_scores` with the `given` correlation, or their own, or else an estimate."""
    context, phenotypes, name = Context(has_options=False), list(scores["phenotype"].values), scores.attrs["source"]
    if given is None and "fingerprint" in scores.attrs:
        return scores
    correlation, features = np.ones((1, 1)), 0
    if given is not None:
        with context.cleanup:
            correlation = given_correlation(given, phenotypes, context)
    elif len(phenotypes) > 1:
        correlation, features = estimated_correlation(scores["zscore"].values, phenotypes, name)
        context.notify(
            f"{name}: the correlation of the z-scores was estimated from {features:,} or more features that look "
            f"unassociated: {correlation_text(correlation, phenotypes)}."
        )
    scores = scores.assign(variables(zscore_correlation=correlation)).assign_coords(
        other_phenotype=text_array(phenotypes)
    )
    return scores.assign_attrs(correlation_features=features, notices=scores.attrs["notices"] + context.notices)


def _tables(source: Any, context: Context) -> list[tuple[str, xr.Dataset]]:
    if isinstance(source, Mapping):
        return [table_scores(table, str(phenotype), context) for phenotype, table in source.items()]
    return [table_scores(table, None, context) for table in (source if isinstance(source, list | tuple) else [source])]


def _joined(tables: list[tuple[str, xr.Dataset]], context: Context) -> xr.Dataset:
    """Return the tables of one cohort side by side."""
    names = ", ".join(dict.fromkeys(name for name, _ in tables))
    phenotypes = [phenotype for _, own in tables for phenotype in own["phenotype"].values]
    if not tables or len(set(phenotypes)) < len(phenotypes):
        raise InputError(
            f"The tables must be of different phenotypes, but they are of {some(phenotypes, 8)}. Give a dict from each "
            "phenotype to its table."
        )
    if len(tables) == 1:
        return tables[0][1].assign_attrs(source=names)
    named = {f"{name} ({own['phenotype'].values[0]})": own for name, own in tables}
    described, (zscores,) = matched_scores(named, [0] * len(named), context)
    sizes = np.concatenate([own["phenotype_effective_samples"].values for _, own in tables])
    return described.assign(variables(zscore=zscores, phenotype_effective_samples=sizes)).assign_attrs(source=names)


def with_samples(scores: xr.Dataset, samples: Any) -> xr.Dataset:
    """Return the scores with so many effective `samples`: a number, or one for each phenotype."""
    phenotypes = list(scores["phenotype"].values)
    if hasattr(samples, "keys"):
        if lacking := [name for name in phenotypes if name not in samples]:
            raise InputError(f"{option('samples')} has no number for {some(lacking)}. Give one for each phenotype.")
        samples = [samples[name] for name in phenotypes]
    sizes = list(samples) if np.ndim(samples) else [samples] * len(phenotypes)
    if len(sizes) != len(phenotypes) or not all(
        isinstance(size, numbers.Real) and 0 < float(size) < np.inf for size in sizes
    ):
        raise InputError(
            f"{option('samples')} is {samples!r}, but must be the number of samples, or one for each of the phenotypes."
        )
    return scores.assign(variables(phenotype_effective_samples=sizes))
