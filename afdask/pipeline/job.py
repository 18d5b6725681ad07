"""The main job: test, bootstrap, find modules, test pathways and report, with a checkpoint after each long step."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.association.analysis import Analysis, analysis_of
from afdask.association.associate import described, result_of
from afdask.association.costs import Shape
from afdask.association.estimate import announce
from afdask.association.settings import Settings
from afdask.checks.review import reviewed
from afdask.cohort.genes.symbols import read_gene_names
from afdask.errors import InputError, notify, require_choice, require_whole, warn
from afdask.modules.bootstrap import noting, require_replicates, run_replicates, with_replicates
from afdask.modules.find import METHODS, find_modules
from afdask.modules.pathways.enrichment import check_gene_sets, enrich
from afdask.modules.replicate import Replicate
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.fits import UnfittableError
from afdask.phenotypes.marginal.genes import MOST_MISSING
from afdask.pipeline.omissions import omissions, with_omissions
from afdask.pipeline.results import OUTPUTS, save_result
from afdask.pipeline.resuming import continued_settings, differences, require_same_inputs
from afdask.report.excerpt import figure_cohort
from afdask.report.provenance import file_names, python_call
from afdask.schema import require_cohort, text_array, variables
from afdask.storage.checkpoints import Checkpoints
from afdask.storage.folder import Folder, claim
from afdask.storage.location import Where
from afdask.storage.space import require_space

_RECORDED = ("bootstraps", "gene_sets", "gene_names", "clustering", "clusters", "sample_values")


@dataclass(frozen=True)
class Job:
    """The arguments of `run`. `tests` holds the keywords of `associate`."""

    bootstraps: int = 50
    gene_sets: Any = None
    gene_names: Any = None
    clustering: str = "tight"
    clusters: int | None = None
    pdf: bool = False
    overwrite: bool = False
    tests: dict[str, Any] = field(default_factory=dict)
    sample_values: bool = True
    # The report quotes the command, and lists the files of gene sets and gene names.
    command: str = ""
    files: tuple[str, ...] = ()

    def checked(self, cohort: xr.Dataset) -> tuple["Job", Settings]:
        """Return the job with its gene names read, and its settings. Errors are raised now, before long work."""
        require_cohort(cohort, "run")
        settings = Settings.of(cohort, **self.tests)
        require_replicates("bootstraps", self.bootstraps, 0, Shape.of(cohort, settings))
        return self.with_names_read(cohort), settings

    def with_names_read(self, cohort: xr.Dataset) -> "Job":
        """Check the arguments for modules and pathways, and return the job with its file of gene names read."""
        require_choice("clustering", self.clustering, METHODS)
        if self.clusters is not None:
            require_whole("clusters", self.clusters, 1)
        names = None if self.gene_names is None else read_gene_names(self.gene_names, cohort["gene"].values.tolist())
        if self.gene_sets is not None:
            if self.bootstraps == 0:
                raise InputError(
                    "Gene sets are tested on modules, which need the bootstrap. Raise --bootstraps above 0."
                )
            check_gene_sets(self.gene_sets, cohort, names)
        return replace(self, gene_names=names, files=tuple(file_names(self.gene_sets, self.gene_names)))

    def within_reach(self, cohort: xr.Dataset, settings: Settings) -> tuple["Job", list[str]]:
        """Return the job and its warnings. If the cohort is too small to resample, the job loses its bootstrap."""
        obstacle = settings.model.bootstrap_obstacle(Design.of(cohort)) if self.bootstraps else None
        return self.without_bootstrap(f"{obstacle}.") if obstacle else (self, [])

    def without_bootstrap(self, reason: str) -> tuple["Job", list[str]]:
        """Warn that there can be no bootstrap for this `reason`, and return the job without one and the warning."""
        message = f"Bootstrap: {reason} The tests stand, but there will be no variability, modules or pathways."
        return replace(self, bootstraps=0, gene_sets=None), [warn(message)]


def run(
    cohort: xr.Dataset,
    out: Where,
    *,
    bootstraps: int = 50,
    gene_sets: Any = None,
    gene_names: Any = None,
    clustering: str = "tight",
    clusters: int | None = None,
    pdf: bool = False,
    sample_values: bool = True,
    overwrite: bool = False,
    store: Where | None = None,
    **keywords: Any,
) -> xr.Dataset:
    """Test the genes, find modules and their pathways, and write the results, tables, figures and report to `out`.

    A second call goes on from what has finished. More replicates, other gene sets and another clustering reuse
    the rest. Other inputs or other test parameters are refused.

    Parameters
    ----------
    cohort
        From `read_cohort`, `open_cohort` or `simulate`.
    out
        A new or empty folder or URL, or that of an earlier run.
    bootstraps
        The number of replicates. With 0 it stops after the tests.
    gene_sets, gene_names
        As in `enrich`. The symbols also become the annotation ``symbol``.
    clustering, clusters
        The `method` and `clusters` of `find_modules`.
    pdf
        Save the figures as PDF too.
    sample_values
        With False, the report and its figures show no single sample's values.
    overwrite
        Replace an earlier run in `out` and start afresh. A folder that afdask did not make is never touched.
    store
        Where scratch goes, which all workers must see. By default within `out`. It is removed afterwards.
    **keywords
        Those of `associate`, such as `method`, `permutations` and `seed`.

    Returns
    -------
    xarray.Dataset
        The result, as `open_result` gives it.

    Examples
    --------
    >>> import afdask
    >>> result = afdask.run(afdask.simulate("IB"), "study", bootstraps=0, refine=False)
    >>> result.sizes["gene"]
    150
    """
    job = Job(bootstraps, gene_sets, gene_names, clustering, clusters, pdf, overwrite, keywords, sample_values)
    changed = {name: getattr(job, name) for name in _RECORDED if getattr(job, name) is not getattr(Job, name)}
    job = replace(job, command=python_call("run", {"out": out, **changed, **keywords}))
    job, settings = job.checked(cohort)
    with claim(out, "run", store) as folder:
        return run_in(folder, cohort, job, settings)


def run_in(folder: Folder, cohort: xr.Dataset, job: Job, settings: Settings) -> xr.Dataset:
    """Do the steps of `run` in a folder that the caller has claimed, and reuse those that the folder already holds."""
    if not job.overwrite:
        settings = continued_settings(folder, cohort, job.tests)
    job, skipped = job.within_reach(cohort, settings)
    parameters = {
        "transform": cohort.attrs.get("transform", "none"),
        "max_missing": float(cohort.attrs.get("max_missing", MOST_MISSING)),
        **dict.fromkeys(("permutations_digest", "subject", "sample_model")),
        **settings.attributes(),
    }
    shape = Shape.of(cohort, settings)
    resuming = folder.parameters is not None and not job.overwrite
    if resuming:
        folder.refuse(differences(folder, parameters))
    else:
        require_space(folder.out, shape.output_bytes(job.bootstraps), "the output, which grows with --bootstraps,")
    cohort, saved = reviewed(cohort), folder.checkpoints
    tests = saved.load_dataset("tests") if resuming else None
    done = _saved_replicates(saved, job.bootstraps) if resuming else {}
    tests_to_run = 1 + len(omissions(cohort)) if tests is None else 0
    announce(shape, settings, tests_to_run, job.bootstraps - len(done))
    with analysis_of(cohort, settings, folder.scratch, effects=tests is None, replicates=job.bootstraps) as analysis:
        fingerprint = analysis.marginal.fingerprint
        if resuming:
            require_same_inputs(folder, fingerprint)
        else:
            folder.clear(OUTPUTS)
            folder.record(parameters={**parameters, "fingerprint": fingerprint})
        if tests is None:
            with analysis.nested() as inner:
                tests = result_of(inner)
            saved.save_dataset("tests", tests)
        else:
            notify(f"Reusing the tests in {folder.out}.")
        result = noting(described(tests, analysis), skipped)
        if job.bootstraps:
            try:
                result = with_replicates(result, _replicates(analysis, saved, done, job.bootstraps))
            except UnfittableError as error:
                job, skipped = job.without_bootstrap(str(error))
                result = noting(result, skipped)
    del analysis, tests
    result = with_omissions(result, cohort, job.tests, folder)
    result, pathways = with_modules(result, job)
    drawn = figure_cohort(cohort, result, job.files).assign_attrs(command=job.command, sample_values=job.sample_values)
    save_result(folder, result, drawn, pathways, job.pdf)
    return result


def with_modules(result: xr.Dataset, job: Job) -> tuple[xr.Dataset, pd.DataFrame | None]:
    """Return the result with its symbols and modules, and the pathways, as far as the job asks for them."""
    if job.gene_names is not None:
        result = _with_symbols(result, job.gene_names)
    if job.bootstraps:
        result = find_modules(result, job.clustering, clusters=job.clusters)
    return result, None if job.gene_sets is None else enrich(result, job.gene_sets, job.gene_names)


def _saved_replicates(saved: Checkpoints, count: int) -> dict[int, Replicate]:
    """Return those of the first `count` replicates that have checkpoints, by their numbers from 0."""
    names = (re.fullmatch(r"replicate-(\d+)\.npz", name) for name in saved.folder.names())
    numbers = [int(name[1]) for name in names if name and 1 <= int(name[1]) <= count]
    loaded = ((number, saved.load(f"replicate-{number}")) for number in numbers)
    return {number - 1: Replicate(kept["pattern"], int(kept["redraws"])) for number, kept in loaded if kept is not None}


def _replicates(analysis: Analysis, saved: Checkpoints, done: dict[int, Replicate], count: int) -> list[Replicate]:
    """Return the first `count` replicates. Those that are not `done` are computed, and saved as they arrive."""
    if done:
        notify(f"Reusing {len(done)} of {count} replicates.")

    def receive(number: int, replicate: Replicate) -> None:
        saved.save(f"replicate-{number + 1}", vars(replicate))
        done[number] = replicate

    run_replicates(analysis, [number for number in range(count) if number not in done], receive)
    return [done[number] for number in range(count)]


def _with_symbols(result: xr.Dataset, symbols: dict[str, str]) -> xr.Dataset:
    """Return the result with the genes' symbols as its first annotation, which the tables and the report show."""
    names = list(result["annotation"].values) if "gene_annotation" in result else []
    columns = [text_array(symbols.get(gene, "") for gene in result["gene"].values)]
    columns += [result["gene_annotation"].values] if names else []
    own = "symbol"
    while own in names:
        own = f"given_{own}"
    added = variables(gene_annotation=np.column_stack(columns))
    kept = result.drop_vars(["gene_annotation", "annotation"], errors="ignore")
    return kept.assign(added).assign_coords(annotation=text_array([own, *names]))
