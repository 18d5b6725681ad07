"""Build a result's variables and attributes from the outcome of a test, with the warnings that go with them."""

from typing import Any

import numpy as np
import xarray as xr

from afdask.association.analysis import Analysis
from afdask.association.multiple import confirmed, qvalues
from afdask.association.outcome import Outcome
from afdask.association.settings import Settings
from afdask.checks.faults.unequal_variances import unequal_variances
from afdask.errors import counted, notify, option, some, warn
from afdask.schema import FORMAT_VERSION, Array, variables
from afdask.version import __version__

_COARSE_ROWS = 10_000


def corrected(pvalue: Array, settings: Settings) -> tuple[Array, Array]:
    """Return the Benjamini-Hochberg q-values, and whether each gene is significant after the chosen correction."""
    qvalue = qvalues(pvalue)
    adjusted = qvalue if settings.correction == "bh" else pvalue * len(pvalue)
    return qvalue, adjusted < settings.alpha


def result_dataset(
    outcome: Outcome, weight: Array, evidence: Array, direction: Array, settings: Settings, coords: dict[str, Any]
) -> xr.Dataset:
    """Return the variables that every result holds.

    `weight` is (genes, K), and `evidence` and `direction` are (K, genes).
    """
    qvalue, significant = corrected(outcome.pvalue, settings)
    data = variables(
        pvalue=outcome.pvalue,
        log10_pvalue=np.log10(outcome.pvalue),
        qvalue=qvalue,
        statistic=outcome.statistic,
        significant=significant,
        at_floor=outcome.at_floor,
        weight=weight,
        signed_weight=weight * direction.T,
        confirmed=confirmed(evidence.T, significant, settings.alpha),
        marginal_pvalue=np.exp(-evidence.T),
        evidence=evidence.T,
        direction=direction.T,
    )
    result = xr.Dataset(data, coords, recorded(settings, outcome.drawn))
    return result.assign_attrs(tested_axes(result), floor_estimated=0)


def tested_axes(result: xr.Dataset) -> dict[str, Any]:
    """Return the attributes by which later steps tell a whole result from a selection of genes or phenotypes."""
    return {"genes": result.sizes["gene"], "phenotypes": list(result["phenotype"].values)}


def recorded(settings: Settings, drawn: int) -> dict[str, Any]:
    """Return the attributes that record how a Dataset was made: the versions, the settings and the number of draws."""
    versions = {"format_version": FORMAT_VERSION, "afdask_version": __version__}
    return {**versions, **settings.attributes(), "permutations_drawn": drawn}


def settings_warnings(settings: Settings, genes: int) -> list[str]:
    """Warn, before the long work, of settings that make p-values unreliable or the null coarse."""
    messages = [settings.procedure.warning] if settings.procedure.warning else []
    if not (settings.scheme.reads_expression or settings.procedure.is_robust):
        messages.append(
            f'null="{settings.scheme.name}" cannot see the genes\' outliers, and robust=False leaves them in, so small '
            "p-values may be too small. Leave out one of the two."
        )
    rows, draw = settings.permutations * genes, settings.scheme.draw
    if rows < _COARSE_ROWS:
        messages.append(
            f"With few genes the null is coarse: {genes:,} genes × {counted(settings.permutations, draw)} give "
            f"{rows:,} null rows. Use at least {counted(-(-_COARSE_ROWS // genes), draw)}, by way of "
            f"{option('permutations')}."
        )
    return [warn(message) for message in messages]


def marginal_notices(analysis: Analysis) -> list[str]:
    """Say what the robust tests did with the data, or warn where the plain ones are known to be inflated."""
    marginal, settings, names = analysis.marginal, analysis.settings, analysis.marginal.design.names
    is_plain = not (settings.procedure.is_robust or settings.model.dependence)
    doubts = unequal_variances(marginal.genes.tests.fits, marginal.profile, names) if is_plain else []
    warned = [warn(message) for message in (*settings.scheme.warnings(marginal.genes, names), *doubts)]
    messages = settings.model.notices(marginal.design, marginal.genes.table)
    if marginal.scored.any():
        scored = some(np.array(names)[marginal.scored], 12)
        messages.append(f"Tested on normal scores, for heavy tails: {scored}. Effects stay on your scale.")
    if sparse := sum(reason.startswith("too sparse") for reason in marginal.excluded.values()):
        messages.append(f"Not tested, for varying in only a handful of samples: {counted(sparse, 'gene')}.")
    return warned + [notify(message) for message in messages]


def floor_warnings(outcome: Outcome, method: str) -> list[str]:
    """Warn if refinement stopped at ``max_permutations``, before the smallest p-value was small enough."""
    if not outcome.capped:
        return []
    return [
        warn(
            f"Refinement of {method} stopped at max_permutations ({outcome.drawn:,}), where no p-value can be below "
            f"{outcome.floor:.2g}. That is conservative, and may keep genes from passing Bonferroni. "
            "Raise max_permutations to go further."
        )
    ]
