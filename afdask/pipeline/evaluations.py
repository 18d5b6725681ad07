"""Run `afdask compare`, `afdask check-calibration` and `afdask reproduce` in their output folders."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
import xarray as xr

from afdask.association.analysis import analysis_of
from afdask.association.costs import Shape
from afdask.association.estimate import announce
from afdask.association.settings import Settings
from afdask.comparators.calibration import check_calibration
from afdask.comparators.compare import compare
from afdask.pipeline.resuming import continuing, differences, require_same_inputs
from afdask.report.evaluations import calibration_files, comparison_files
from afdask.report.tsv import tsv_bytes
from afdask.simulation.settings import simulate
from afdask.simulation.study import all_cells, rates_table, run_study, weights_table
from afdask.storage.folder import Folder

# For each command, the function that evaluates a cohort and the one that makes files of what it returns.
EVALUATIONS: dict[str, tuple[Callable[..., xr.Dataset], Callable[[xr.Dataset], dict[str, bytes]]]] = {
    "compare": (compare, comparison_files),
    "check-calibration": (check_calibration, calibration_files),
}
_STUDY_FILES = ("rates.tsv", "mean_weights.tsv")


def evaluate_in(
    folder: Folder, command: str, cohort: xr.Dataset, own: dict[str, Any], tests: dict[str, Any], overwrite: bool
) -> tuple[xr.Dataset, str]:
    """Run one of the `EVALUATIONS` with its `own` keywords and the `tests`. Return it, and where its files are."""
    tests = tests if overwrite else continuing(folder, tests)
    settings = Settings.of(cohort, **tests)
    parameters = own | tests | {name: settings.attributes()[name] for name in ("robust", "search")}
    if folder.parameters is not None and not overwrite:
        folder.refuse(differences(folder, parameters))
        with analysis_of(cohort, settings, folder.scratch) as analysis:
            require_same_inputs(folder, analysis.marginal.fingerprint)
    evaluate, files_of = EVALUATIONS[command]
    found = evaluate(cohort, **own, **tests, store=folder.scratch)
    files = files_of(found)
    _bind(folder, parameters | {"fingerprint": found.attrs["fingerprint"]}, files, overwrite)
    return found, _written(folder, files)


def reproduce_in(
    folder: Folder, settings: tuple[str, ...], datasets: int, tests: dict[str, Any], overwrite: bool, connect: Any
) -> tuple[pd.DataFrame, str]:
    """Run the paper's simulation study, or what is left of it. Return its rates, and where its files are.

    `connect` starts the cluster, and is called once the folder is accepted.
    """
    _bind(folder, tests, _STUDY_FILES, overwrite)
    connect()
    cohort, cells = simulate(), all_cells(settings)
    planned = Settings.of(cohort, **tests, refine=False)
    announce(Shape.of(cohort, planned), planned, datasets * len(cells))
    study = run_study(folder.checkpoints, cells, datasets, tests)
    tables = [table(study).assign(datasets=datasets) for table in (rates_table, weights_table)]
    return tables[0], _written(folder, dict(zip(_STUDY_FILES, map(tsv_bytes, tables), strict=True)))


def _bind(folder: Folder, parameters: dict[str, Any], outputs: Iterable[str], overwrite: bool) -> None:
    """Record these parameters in the folder. A folder that was made with others is refused, unless `overwrite`."""
    if overwrite:
        folder.clear(list(outputs))
    folder.refuse(differences(folder, parameters))
    folder.record(parameters=(folder.parameters or {}) | parameters)


def _written(folder: Folder, files: dict[str, bytes]) -> str:
    """Write the files, and return the line that says where they are."""
    with folder.writing():
        for name, content in files.items():
            (folder.out / name).write_bytes(content)
    return f"Files in {folder.out}: {', '.join(files)}"
