"""`bootstrap`: how stable each gene's weights are under resampling of the samples."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import psutil
import xarray as xr

from afdask.association.analysis import Analysis, analysis_of
from afdask.association.costs import Shape
from afdask.association.estimate import announce
from afdask.association.fingerprint import changed_inputs
from afdask.association.settings import Settings, recorded_variants
from afdask.errors import InputError, notify, require_whole, size_text, warn
from afdask.modules.replicate import Population, Replicate, lazy_replicates, stores_nulls
from afdask.phenotypes.design import Design
from afdask.runtime.compute import compute
from afdask.runtime.progress import progress, silent
from afdask.schema import decode_patterns, require, require_cohort, text_list, variables
from afdask.storage.chunks import spans
from afdask.storage.location import Where

_DERIVED = ("replicate", "module_id", "variability", "cluster", "module", "membership")


def bootstrap(
    cohort: xr.Dataset, result: xr.Dataset, replicates: int = 50, *, store: Where | None = None
) -> xr.Dataset:
    """Draw the samples with replacement, and find the signed weights again for each draw.

    Parameters
    ----------
    cohort, result
        A cohort, and what `associate` returned for it. The method, the number of permutations, the seed, the
        procedure and the weight cut-off are the result's.
    replicates
        How many draws. The first of a longer run are those of a shorter one.
    store
        A folder or URL for scratch that all workers see; by default a temporary folder.
        To keep finished replicates across an interruption, use `run`.

    Returns
    -------
    xarray.Dataset
        The result with ``pattern``, ``redraws`` and ``variability``, and without modules from an earlier bootstrap.
        Beyond 16 phenotypes, ``replicate_weight`` takes the place of ``pattern``.

    Examples
    --------
    >>> import afdask
    >>> cohort = afdask.simulate("IB")
    >>> afdask.bootstrap(cohort, afdask.associate(cohort, refine=False), replicates=3)["pattern"].shape
    (3, 150)
    """
    require_cohort(cohort, "bootstrap")
    require(result, ("weight", "effect"), "bootstrap", "associate")
    settings = Settings.recorded_in(result, cohort)
    replicates = require_replicates("replicates", replicates, 1, Shape.of(cohort, settings))
    if not np.array_equal(result["phenotype"].values, cohort["phenotype"].values):
        raise InputError(
            "The result does not have the cohort's phenotypes in order. Bootstrap first, and select after."
        )
    obstacle = settings.model.bootstrap_obstacle(Design.of(cohort))
    doubts = [warn(f"Bootstrap: {obstacle}. Do not rely on the variability or on modules.")] if obstacle else []
    announce(Shape.of(cohort, settings), settings, 0, replicates)
    finished: dict[int, Replicate] = {}
    with analysis_of(cohort, settings, store, replicates=replicates) as analysis:
        if changed := changed_inputs(analysis.marginal.fingerprint, result.attrs["fingerprint"]):
            raise InputError(
                f"The result was computed from another cohort: they differ in their {changed}. "
                "Pass the cohort that associate was given."
            )
        if not np.array_equal(result["gene"].values, analysis.gene_names):
            raise InputError(
                "The result no longer has all its genes in order. Bootstrap first, and select genes after."
            )
        run_replicates(analysis, range(replicates), finished.__setitem__)
    return noting(with_replicates(result, [finished[number] for number in range(replicates)]), doubts)


def noting(result: xr.Dataset, notices: list[str]) -> xr.Dataset:
    """Return the result with these further notices."""
    return result.assign_attrs(notices=[*text_list(result.attrs.get("notices")), *notices])


def require_replicates(name: str, value: int, least: int, shape: Shape) -> int:
    """Return the number of replicates as an int, or refuse it if this machine could not hold their patterns."""
    count = require_whole(name, value, least)
    needed, memory = count * (2 * shape.pattern_bytes + 1000), psutil.virtual_memory().total
    if needed > memory:
        raise InputError(
            f"{count:,} replicates of {shape.genes:,} genes need {size_text(needed)} of memory, but this machine has "
            f"{size_text(memory)}. Lower {name}= (--bootstraps): a few hundred are enough for any result."
        )
    return count


def run_replicates(analysis: Analysis, numbers: Sequence[int], receive: Callable[[int, Replicate], None]) -> None:
    """Compute the replicates with these `numbers`, and pass each to `receive` as it finishes.

    A replicate's result does not depend on which others are computed with it.
    """
    scratch, genes = analysis.scratch, analysis.marginal.genes
    model = analysis.settings.model.for_bootstrap(scratch, genes.table)
    settings = replace(analysis.settings, model=model, scheme=analysis.settings.scheme.for_bootstrap())
    design, positions = scratch.put_object(analysis.marginal.design), scratch.put(genes.positions)
    shape = Shape.of(analysis.cohort, settings)
    stores = stores_nulls(scratch, settings, shape, len(numbers))
    population = Population(design, genes.residuals, positions, settings, shape, stores)
    at_once = shape.replicates_at_once(scratch.room(), stores)
    with progress("Bootstrap", len(numbers)) as advance, silent():

        def deliver(some: Sequence[int], at: int, replicate: Replicate) -> None:
            receive(some[at], replicate)
            advance()

        for some in (numbers[wave] for wave in spans(len(numbers), at_once)):
            with scratch.nested() as inner:
                compute("Bootstrap", lazy_replicates(inner, population, some), partial(deliver, some))


def with_replicates(result: xr.Dataset, replicates: list[Replicate]) -> xr.Dataset:
    """Return the result with the replicates' patterns and the variability index, and without earlier modules."""
    times = np.zeros(result["weight"].shape, np.min_scalar_type(len(replicates)))
    is_coded = replicates[0].pattern.ndim == 1
    for replicate in replicates:
        times += (decode_patterns(replicate.pattern, times.shape[1]) if is_coded else replicate.pattern) != 0
    share = np.arange(len(replicates) + 1) / len(replicates)
    redraws = [replicate.redraws for replicate in replicates]
    notices = [
        notice for notice in text_list(result.attrs.get("notices")) if not notice.startswith(("Bootstrap:", "Modules:"))
    ]
    if warning := recorded_variants(result.attrs).scheme.bootstrap_warning:
        notices.append(warn(warning))
    if any(redraws):
        notices.append(
            notify(
                f"Bootstrap: {sum(redraws)} draws were replaced because a phenotype's model could not be fitted on "
                "them, as when a rare level is not drawn."
            )
        )
    added = variables(
        **{"pattern" if is_coded else "replicate_weight": np.stack([replicate.pattern for replicate in replicates])},
        redraws=redraws,
        variability=(4 * share * (1 - share))[times],
    )
    kept = result.drop_dims(_DERIVED[:2], errors="ignore").drop_vars(_DERIVED[2:], errors="ignore")
    kept.attrs = {name: value for name, value in result.attrs.items() if not name.startswith("cluster_")}
    return (
        kept.assign(added)
        .assign_coords(replicate=np.arange(1, len(replicates) + 1))
        .assign_attrs(replicates=len(replicates), notices=notices)
    )
