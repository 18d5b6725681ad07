"""Find the genes tied to any of several correlated phenotypes, with AFp and AFz on Dask.

The names in ``__all__`` are the public interface. They load on first use, so that ``afdask --help``
does not wait for the numerical libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from afdask.errors import AfdaskWarning, InputError
from afdask.version import __version__

if TYPE_CHECKING:
    from afdask import plot
    from afdask.association.associate import associate
    from afdask.association.combine import combine
    from afdask.checks.review import check
    from afdask.cohort.store import open_cohort
    from afdask.comparators.calibration import check_calibration
    from afdask.comparators.compare import compare
    from afdask.factors.add import add_factors
    from afdask.meta.analyse import meta_analyse
    from afdask.meta.read import read_scores
    from afdask.meta.replication import replication
    from afdask.modules.bootstrap import bootstrap
    from afdask.modules.comembership import comembership
    from afdask.modules.find import find_modules
    from afdask.modules.pathways.enrichment import enrich
    from afdask.modules.scores import module_scores
    from afdask.pipeline.inputs import import_cohort, read_cohort
    from afdask.pipeline.job import run
    from afdask.pipeline.results import open_result
    from afdask.report.export import to_anndata, to_excel
    from afdask.report.summary import summary
    from afdask.report.tables import to_frame
    from afdask.simulation.settings import simulate

_HOMES = {
    "add_factors": "factors.add",
    "associate": "association.associate",
    "bootstrap": "modules.bootstrap",
    "check": "checks.review",
    "check_calibration": "comparators.calibration",
    "combine": "association.combine",
    "comembership": "modules.comembership",
    "compare": "comparators.compare",
    "enrich": "modules.pathways.enrichment",
    "find_modules": "modules.find",
    "import_cohort": "pipeline.inputs",
    "meta_analyse": "meta.analyse",
    "module_scores": "modules.scores",
    "open_cohort": "cohort.store",
    "open_result": "pipeline.results",
    "read_cohort": "pipeline.inputs",
    "read_scores": "meta.read",
    "replication": "meta.replication",
    "run": "pipeline.job",
    "simulate": "simulation.settings",
    "summary": "report.summary",
    "to_anndata": "report.export",
    "to_excel": "report.export",
    "to_frame": "report.tables",
}

__all__ = [
    "AfdaskWarning",
    "InputError",
    "__version__",
    "add_factors",
    "associate",
    "bootstrap",
    "check",
    "check_calibration",
    "combine",
    "comembership",
    "compare",
    "enrich",
    "find_modules",
    "import_cohort",
    "meta_analyse",
    "module_scores",
    "open_cohort",
    "open_result",
    "plot",
    "read_cohort",
    "read_scores",
    "replication",
    "run",
    "simulate",
    "summary",
    "to_anndata",
    "to_excel",
    "to_frame",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("afdask.plot")
    if name in _HOMES:
        return getattr(import_module(f"afdask.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'afdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
