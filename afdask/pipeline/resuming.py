"""Decide whether a command may resume in a folder, which an earlier release with fewer keywords may have made."""

from typing import Any

import xarray as xr

from afdask.association.fingerprint import changed_inputs
from afdask.association.settings import UNRECORDED, Settings
from afdask.errors import notify
from afdask.phenotypes.marginal.genes import MOST_MISSING
from afdask.storage.folder import Folder


def continuing(folder: Folder, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of the tests, with ``robust=False`` for a folder that was made before that keyword existed.

    A value of `robust` that the user gave is kept.
    """
    if folder.parameters is None or "robust" in folder.parameters or keywords.get("robust") is not None:
        return keywords
    notify(
        f"{folder.out} was made before the robust tests, so it goes on as robust=False (--no-robust). "
        "For the robust tests, which are the default, choose a new folder or pass --overwrite."
    )
    return keywords | {"robust": False}


def continued_settings(folder: Folder, cohort: xr.Dataset, keywords: dict[str, Any]) -> Settings:
    """Return the settings of a run. A resumed folder keeps its own sample model, even if the default now differs."""
    keywords = continuing(folder, keywords)
    fresh = Settings.of(cohort, **keywords)
    if folder.parameters is None:
        return fresh
    settings = Settings.continuing(folder.parameters, cohort, keywords)
    if settings.model.name != fresh.model.name and folder.parameters.get("robust"):
        notify(
            f"{folder.out} goes on with the tests that it was made with. Those of a new run allow for more, such as "
            "unequal spreads and few samples. For them, choose a new folder or pass --overwrite."
        )
    return settings


def differences(folder: Folder, parameters: dict[str, Any]) -> list[str]:
    """Return a phrase for each of these `parameters` that differs from the value recorded in the folder."""
    held = UNRECORDED | {"max_missing": MOST_MISSING} | (folder.parameters or parameters)
    changed = {name: value for name, value in parameters.items() if held.get(name) != value}
    return [f"{name} was {held.get(name)} and is now {value}" for name, value in changed.items()]


def require_same_inputs(folder: Folder, fingerprint: str) -> None:
    """Refuse a folder whose content came from another cohort."""
    if folder.parameters is not None and (changed := changed_inputs(folder.parameters["fingerprint"], fingerprint)):
        folder.refuse([f"the {changed} changed"])
