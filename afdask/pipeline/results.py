"""Save a finished run in its folder, open it, and write its report again."""

import pandas as pd
import xarray as xr

from afdask.association.result import tested_axes
from afdask.errors import InputError, notify
from afdask.meta.scores_file import SCORES
from afdask.report.files import write_outputs
from afdask.report.tables import is_meta_analysis
from afdask.storage.checkpoints import Checkpoints
from afdask.storage.folder import Folder, claim, read_manifest
from afdask.storage.location import Location, Where
from afdask.storage.stores import SEAL, read_dataset, write_dataset

RESULTS = "results.zarr"
_TABLES = ("genes", "excluded", "modules", "module_scores", "factor_scores", "enrichment", "unmatched")
OUTPUTS = (RESULTS, "report.html", SCORES, *(f"{name}.tsv" for name in _TABLES))


def save_result(
    folder: Folder, result: xr.Dataset, drawn: xr.Dataset | None, pathways: pd.DataFrame | None, pdf: bool
) -> None:
    """Write the result and its report, and save all that `report` needs to write the report again.

    `drawn` is the excerpt of the cohort that the figures show. A meta-analysis has none.
    """
    with folder.writing():
        write_dataset(result, folder.out / RESULTS, "result")
        if drawn is not None:
            folder.checkpoints.save_dataset("drawn-genes", drawn)
        _save_pathways(folder.checkpoints, pathways)
        write_outputs(result, folder.out, drawn, pathways, pdf, folder.scratch, folder.record)


def open_result(path: Where) -> xr.Dataset:
    """Open the result of a finished `run`.

    Parameters
    ----------
    path
        The run's folder or URL, or a copy of its ``results.zarr``.

    Returns
    -------
    xarray.Dataset
        The result, in memory.

    Examples
    --------
    >>> import afdask
    >>> _ = afdask.run(afdask.simulate("IB"), "study", bootstraps=0, refine=False)
    >>> afdask.open_result("study").attrs["method"]
    'afp'
    """
    location = Location.of(path)
    is_store = (location / SEAL).exists() or location.address.endswith(f"/{RESULTS}")
    if not is_store:
        _require_finished(location)
    result = read_dataset(location if is_store else location / RESULTS, "result")
    return result.assign_attrs(tested_axes(result) | result.attrs)  # Format 1 did not record them.


def report(path: Where, *, pdf: bool = False, sample_values: bool | None = None) -> xr.Dataset:
    """Write a finished run's tables, figures and report again, from what the run stored.

    A value of `sample_values` is saved, and holds for later reports too.
    """
    with claim(path, _require_finished(Location.of(path))) as folder:
        result = open_result(folder.out)
        drawn = folder.checkpoints.load_dataset("drawn-genes")
        if drawn is None and not is_meta_analysis(result):
            notify(f"{folder.out} has lost its checkpoints, so expression and pathways cannot be shown.")
        elif drawn is not None and sample_values is not None:
            drawn = drawn.assign_attrs(sample_values=sample_values)
            folder.checkpoints.save_dataset("drawn-genes", drawn)
        write_outputs(result, folder.out, drawn, _load_pathways(folder.checkpoints), pdf, folder.scratch, folder.record)
    return result


def _require_finished(out: Location) -> str:
    """Refuse all but the folder of a finished run, and return the command that made it."""
    manifest = read_manifest(out)
    if manifest is None or manifest["command"] not in ("run", "meta"):
        cause = "is not the folder of an afdask run" if out.exists() else "does not exist"
        raise InputError(f"{out} {cause}. Give the folder that was named as the run's output.")
    if not manifest["finished"]:
        raise InputError(f"{out} holds an unfinished run. Wait for it, or run the same command again to finish it.")
    return manifest["command"]


def _save_pathways(saved: Checkpoints, pathways: pd.DataFrame | None) -> None:
    if pathways is None:
        saved.remove("pathways")
        return
    columns = {name: ("row", column.to_numpy()) for name, column in pathways.items()}
    saved.save_dataset("pathways", xr.Dataset(columns, attrs=pathways.attrs))


def _load_pathways(saved: Checkpoints) -> pd.DataFrame | None:
    stored = saved.load_dataset("pathways")
    if stored is None:
        return None
    pathways = pd.DataFrame({name: column.values for name, column in stored.data_vars.items()})
    pathways.attrs.update(stored.attrs)
    return pathways
