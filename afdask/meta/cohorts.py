"""Several cohorts' scores, matched by the names of their genes and phenotypes."""

from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError, counted, option, some, suggest
from afdask.formats.context import Context
from afdask.meta.comparable import digests, require_comparable, warn_of_selection
from afdask.meta.features import matched_scores
from afdask.meta.sources import named_sources, opened, with_known_correlation
from afdask.schema import Array, text_array, text_list, variables


def side_by_side(scores: dict[str, xr.Dataset], context: Context) -> xr.Dataset:
    """Return ``cohort_zscore`` for all the genes and phenotypes of the named `scores`; NaN where one has none."""
    described, zscores = matched_scores(scores, range(len(scores)), context)
    require_comparable(scores, zscores, list(described["phenotype"].values), context)
    return described.assign(variables(cohort_zscore=zscores)).assign_coords(cohort=text_array(scores))


def matched_cohorts(sources: Any) -> xr.Dataset:
    """Open the `sources`, check that they can be combined, and return their z-scores, correlations and sizes."""
    context, named = Context(), named_sources(sources)
    scores = {name: with_known_correlation(opened(source, name), name) for name, source in named.items()}
    for name, own in scores.items():
        if "fingerprint" not in own.attrs:  # What a run said of its own samples stays with that run.
            context.notices += text_list(own.attrs.get("notices"))
        warn_of_selection(name, own, context)
    cohorts = side_by_side(scores, context)
    phenotypes = cohorts.indexes["phenotype"]
    correlations = np.tile(np.eye(len(phenotypes)), (len(scores), 1, 1))
    samples = np.zeros((len(scores), len(phenotypes)))
    for number, own in enumerate(scores.values()):
        columns = phenotypes.get_indexer(names := own["phenotype"].values)
        correlations[number][np.ix_(columns, columns)] = own["zscore_correlation"].sel(other_phenotype=names).values
        samples[number, columns] = own.get("phenotype_effective_samples", np.nan)
    cohorts = cohorts.assign(
        variables(
            cohort_samples=samples,
            cohort_correlation=correlations,
            cohort_correlation_features=[own.attrs.get("correlation_features", 0) for own in scores.values()],
        )
        | _phenotype_words(scores, list(phenotypes))
    ).assign_coords(other_phenotype=text_array(phenotypes))
    _require_sizes(samples, list(scores), context)
    cohorts = _without_empty_genes(cohorts)
    _list_unmatched(cohorts, context)
    known = [digest for own in scores.values() for digest in digests(own)]
    return cohorts.assign_attrs({"cohort_digests": known} if known else {}, notices=context.notices)


def lacking_genes(cohorts: xr.Dataset) -> Array:
    """Return whether each cohort lacks each gene altogether: (cohorts, genes)."""
    return np.logical_and.reduce([np.isnan(own) for own in np.moveaxis(cohorts["cohort_zscore"].values, -1, 0)])


def _phenotype_words(scores: dict[str, xr.Dataset], phenotypes: list[str]) -> dict[str, xr.Variable]:
    """Return each phenotype's type and coding from the first run that has it, or nothing if one is in no run."""
    runs = [own for own in scores.values() if "phenotype_type" in own and "phenotype_coding" in own][::-1]
    words = {
        name: {key: value for own in runs for key, value in own[name].to_series().items()}
        for name in ("phenotype_type", "phenotype_coding")
    }
    if len(words["phenotype_type"]) < len(phenotypes):
        return {}
    return variables(**{name: text_array(map(own.get, phenotypes)) for name, own in words.items()})


def _require_sizes(samples: Array, names: list[str], context: Context) -> None:
    """Refuse cohorts of which only some have a known size, and warn if none has. `samples` is (cohorts, K)."""
    unknown = [name for name, own in zip(names, samples, strict=True) if np.isnan(own).any()]
    fix = f"Give each table's number of samples with {option('samples')}"
    if unknown and (samples > 0).any() and len(names) > 1:
        raise InputError(f"The cohorts are weighted by their sizes, but that of {some(unknown)} is not known. {fix}.")
    if unknown and len(names) > 1:
        context.warn(f"No cohort's size is known, so all have one weight, which loses power if they differ. {fix}.")


def _without_empty_genes(cohorts: xr.Dataset) -> xr.Dataset:
    """Leave out the genes that have no z-score in any cohort, and list them as excluded."""
    is_empty = lacking_genes(cohorts).all(axis=0)
    if is_empty.all():
        raise InputError("No feature has a z-score in any cohort. Check that the tables are the right ones.")
    reasons = variables(excluded_gene_reason=text_array(["no cohort has a z-score for it"] * is_empty.sum()))
    kept = cohorts.isel(gene=~is_empty) if is_empty.any() else cohorts
    return kept.assign(reasons).assign_coords(excluded_gene=cohorts["gene"].values[is_empty])


def _list_unmatched(cohorts: xr.Dataset, context: Context) -> None:
    """Tell the user which genes and phenotypes each cohort lacks."""
    genes, phenotypes, has = cohorts["gene"].values, cohorts["phenotype"].values, cohorts["cohort_samples"].values != 0
    for name, is_lacking, own in zip(cohorts["cohort"].values, lacking_genes(cohorts), has, strict=True):
        if lacking := int(is_lacking.sum()):
            context.notify(
                f"{name} lacks {lacking:,} of the {counted(len(genes), 'gene')}, such as "
                f"{some(genes[np.flatnonzero(is_lacking)[:3]])}. Each is tested in the cohorts that have it."
            )
        if not own.all():
            # A phenotype that this cohort alone has may be the same one under another name.
            alike = "".join(suggest(other, phenotypes[own & (has.sum(axis=0) == 1)]) for other in phenotypes[~own])
            (context.warn if alike or not (has[:, own].sum(axis=0) > 1).any() else context.notify)(
                f"{name} lacks the phenotypes {some(phenotypes[~own], 16)}, which are tested in the cohorts that have "
                f"them. Phenotypes are matched by their exact names.{alike}"
            )
