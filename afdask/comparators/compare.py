"""`compare`: AFp and AFz beside six other tests of a gene against several phenotypes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from afdask.association.analysis import Analysis, analysis_of
from afdask.association.associate import described
from afdask.association.costs import Shape
from afdask.association.estimate import announce
from afdask.association.method import POOLED_METHODS, pooled_test
from afdask.association.outcome import Outcome
from afdask.association.result import corrected, floor_warnings, marginal_notices, recorded, settings_warnings
from afdask.association.settings import Settings
from afdask.comparators.aspu import ASPU_METHODS
from afdask.comparators.direct import COMPLETE_SAMPLE_METHODS, complete_samples, direct_pvalues, obstacle
from afdask.errors import InputError, notify, require_choice
from afdask.phenotypes.design import Design
from afdask.schema import Array, require_cohort, text_array
from afdask.storage.location import Where

METHODS = (*POOLED_METHODS, "manova", "tates", *ASPU_METHODS)


def compare(
    cohort: xr.Dataset, methods: str | Sequence[str] | None = None, *, store: Where | None = None, **keywords: Any
) -> xr.Dataset:
    """Test each gene with several methods.

    Parameters
    ----------
    cohort
        From `read_cohort`, `open_cohort` or `simulate`.
    methods
        Some of "afp", "afz", "fisher", "minp", "manova", "tates", "aspu-ind" and "aspu-ex". By default all that
        apply to the phenotypes, with a notice for each that does not. One that is named must apply.
    store, **keywords
        As in `associate`. The first four methods share one permutation null.

    Returns
    -------
    xarray.Dataset
        ``pvalue``, ``qvalue`` and ``significant`` by (gene, method). The attribute ``skipped`` gives the reasons.

    Examples
    --------
    Select a method with a dictionary: as a keyword, xarray takes ``method`` for its own.

    >>> import afdask
    >>> comparison = afdask.compare(afdask.simulate("IA"), ["minp", "manova"])
    >>> comparison["pvalue"].sel({"method": "manova"}).shape
    (150,)
    """
    require_cohort(cohort, "compare")
    settings = Settings.of(cohort, **keywords)
    if methods is None and "method" in keywords:
        methods = settings.method
    design = Design.of(cohort)
    chosen, skipped = applicable(design, settings, methods)
    notices = [notify(f"Skipped {method}: {reason}.") for method, reason in skipped.items()]
    complete, listwise = len(complete_samples(design)), [each for each in chosen if each in COMPLETE_SAMPLE_METHODS]
    if listwise and complete < len(design.values):
        notices.append(
            notify(f"{', '.join(listwise)}: using the {complete} of {len(design.values)} samples with every phenotype.")
        )
    announce(Shape.of(cohort, settings), settings)
    with analysis_of(cohort, settings, store, keeps_null=True) as analysis:
        if set(chosen) & set(POOLED_METHODS):
            notices += settings_warnings(settings, len(analysis.marginal.genes.positions))
        notices += marginal_notices(analysis)
        pvalues, outcomes = all_pvalues(analysis, chosen)
    notices += [message for method, outcome in outcomes.items() for message in floor_warnings(outcome, method)]

    qvalues, significant = zip(*(corrected(pvalues[method], settings) for method in chosen), strict=True)
    columns = {"pvalue": [pvalues[method] for method in chosen], "qvalue": qvalues, "significant": significant}
    attributes = recorded(settings, max((outcome.drawn for outcome in outcomes.values()), default=0))
    del attributes["method"]
    comparison = xr.Dataset(
        {name: (("gene", "method"), np.column_stack(values)) for name, values in columns.items()},
        {"gene": analysis.gene_names, "method": text_array(chosen)},
        {**attributes, "skipped": Skipped(skipped), "notices": notices},
    )
    return described(comparison, analysis)


def applicable(
    design: Design, settings: Settings, methods: str | Sequence[str] | None
) -> tuple[list[str], dict[str, str]]:
    """Return the methods to run, and the reason for each method that is skipped.

    Raise `InputError` if a method that the user named does not apply.
    """
    named = methods.split(",") if isinstance(methods, str) else methods
    wanted = list(METHODS if named is None else dict.fromkeys(str(method).strip().lower() for method in named))
    if not wanted:
        raise InputError(f"methods is empty. Name some of {', '.join(METHODS)}, or leave it out for all.")
    for method in wanted:
        require_choice("A method", method, METHODS)
    reason: str | None
    if settings.model.dependence:
        restricted = [method for method in wanted if method not in POOLED_METHODS]
        reason = f"it needs independent samples, and {settings.model.dependence}"
    else:
        restricted = [method for method in wanted if method in COMPLETE_SAMPLE_METHODS]
        reason = obstacle(design) if restricted else None
    if not restricted or reason is None:
        return wanted, {}
    if named is not None:
        raise InputError(f"{restricted[0]} does not apply: {reason}. Leave it out of the methods.")
    return [method for method in wanted if method not in restricted], dict.fromkeys(restricted, reason)


def all_pvalues(analysis: Analysis, methods: Sequence[str]) -> tuple[dict[str, Array], dict[str, Outcome]]:
    """Return each method's p-values (g,), and the whole `Outcome` of each method that uses the pooled null."""
    outcomes = {method: pooled_test(analysis, method) for method in methods if method in POOLED_METHODS}
    pvalues = {method: outcome.pvalue for method, outcome in outcomes.items()}
    return pvalues | direct_pvalues(analysis, methods), outcomes


class Skipped(list[str]):
    """A list of the skipped methods that can also be read as a dictionary from each method to its reason.

    Programs use this attribute as a dictionary, but netCDF can store only the list. The notices keep the reasons.
    """

    def __init__(self, reasons: Mapping[str, str]) -> None:
        super().__init__(reasons)
        self._reasons = dict(reasons)

    def __getitem__(self, key: Any) -> Any:
        return self._reasons[key] if isinstance(key, str) else super().__getitem__(key)

    def __eq__(self, other: object) -> bool:
        return self._reasons == other if isinstance(other, dict) else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __repr__(self) -> str:
        return repr(self._reasons)

    def __getattr__(self, name: str) -> Any:
        if name not in ("get", "keys", "values", "items"):
            raise AttributeError(name)
        return getattr(self._reasons, name)
