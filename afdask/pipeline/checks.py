"""Run `afdask compare`, `afdask check-calibration` and `afdask reproduce` in their output folders."""

from collections.abc import Callable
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
from afdask.report.checks import calibration_table, comparison_table, counts_table
from afdask.report.tsv import tsv_bytes
from afdask.simulation.settings import simulate
from afdask.simulation.study import all_cells, rates_table, run_study, weights_table
from afdask.storage.folder import Folder

_OUTPUTS = {
    "compare": ("comparison.tsv", "significant.tsv", "overlap.png"),
    "check-calibration": ("calibration.tsv", "verdict.txt", "qq.png"),
    "reproduce": ("rates.tsv", "mean_weights.tsv"),
}


def bind(folder: Folder, command: str, parameters: dict[str, Any], overwrite: bool) -> None:
    """Record these parameters in the folder. A folder that was made with others is refused, unless `overwrite`."""
    if overwrite:
        folder.clear(_OUTPUTS[command])
    folder.refuse(differences(folder, parameters))
    folder.record(parameters=(folder.parameters or {}) | parameters)


def run_check(
    folder: Folder, command: str, cohort: xr.Dataset, own: dict[str, Any], tests: dict[str, Any], overwrite: bool
) -> xr.Dataset:
    """Run one of the `CHECKS` with its `own` keywords and those of the `tests`, write its files, and return it."""
    tests = tests if overwrite else continuing(folder, tests)
    settings = Settings.of(cohort, **tests)
    parameters = own | tests | {name: settings.attributes()[name] for name in ("robust", "search")}
    if folder.parameters is not None and not overwrite:
        folder.refuse(differences(folder, parameters))
        with analysis_of(cohort, settings, folder.scratch) as analysis:
            require_same_inputs(folder, analysis.marginal.fingerprint)
    check, write = CHECKS[command]
    found = check(cohort, **own, **tests, store=folder.scratch)
    bind(folder, command, parameters | {"fingerprint": found.attrs["fingerprint"]}, overwrite)
    write(folder, found)
    return found


def write_comparison(folder: Folder, comparison: xr.Dataset) -> None:
    """Write the two tables and the figure of a comparison of methods."""
    from afdask.report.figures.check_plots import overlap
    from afdask.report.figures.style import figure_bytes

    tables = map(tsv_bytes, (comparison_table(comparison), counts_table(comparison)))
    _write(folder, "compare", *tables, figure_bytes(overlap(comparison)))


def write_calibration(folder: Folder, check: xr.Dataset) -> None:
    """Write the table, the verdict and the figure of a calibration check."""
    from afdask.report.figures.check_plots import calibration
    from afdask.report.figures.style import figure_bytes

    verdict = f"{check.attrs['explanation']}\n".encode()
    _write(folder, "check-calibration", tsv_bytes(calibration_table(check)), verdict, figure_bytes(calibration(check)))


CHECKS: dict[str, tuple[Callable[..., xr.Dataset], Callable[[Folder, xr.Dataset], None]]] = {
    "compare": (compare, write_comparison),
    "check-calibration": (check_calibration, write_calibration),
}


def reproduce(folder: Folder, settings: tuple[str, ...], datasets: int, **keywords: Any) -> pd.DataFrame:
    """Run the paper's simulation study, or what is left of it, write its tables, and return the table of rates."""
    cohort, sets = simulate(), datasets * len(all_cells(settings))
    planned = Settings.of(cohort, **keywords, refine=False)
    announce(Shape.of(cohort, planned), planned, sets)
    study = run_study(folder.checkpoints, all_cells(settings), datasets, keywords)
    rates, weights = (table(study).assign(datasets=datasets) for table in (rates_table, weights_table))
    _write(folder, "reproduce", tsv_bytes(rates), tsv_bytes(weights))
    return rates


def written(folder: Folder, command: str) -> str:
    """Return the line that says where a command's files are."""
    return f"Files in {folder.out}: {', '.join(_OUTPUTS[command])}"


def _write(folder: Folder, command: str, *contents: bytes) -> None:
    with folder.writing():
        for name, content in zip(_OUTPUTS[command], contents, strict=True):
            (folder.out / name).write_bytes(content)
