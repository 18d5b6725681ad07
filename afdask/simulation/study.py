"""The paper's simulation study: batches of data sets as tasks, and their tables with Monte Carlo errors."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from afdask.association.analysis import Analysis
from afdask.association.settings import WEIGHTED_METHODS, Settings
from afdask.comparators.compare import METHODS, all_pvalues, applicable
from afdask.runtime.compute import compute
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.simulation.settings import SETTINGS, TRUE_WEIGHTS, gene_blocks, simulate
from afdask.storage.checkpoints import Checkpoints
from afdask.storage.chunks import spans
from afdask.storage.scratch import Scratch

EFFECT_SIZES = (0.0, 0.4, 0.6)
_BATCH = 10
_LEVEL = 0.05
_BLOCK_NAMES = ("1-50", "51-100", "101-150")

# A cell of the study is a setting and an effect size, sigma_mu.
Cell = tuple[str, float]
# Tallies are the named arrays of `_run_dataset`. Those of several data sets are stacked along a first axis.
Tallies = dict[str, Array]


@dataclass(frozen=True)
class _Batch:
    cell: Cell
    datasets: range

    @property
    def name(self) -> str:
        return f"{self.cell[0]}-{self.cell[1]}-{self.datasets.start}-{self.datasets.stop}"


def run_study(saved: Checkpoints, cells: list[Cell], datasets: int, keywords: dict[str, Any]) -> dict[Cell, Tallies]:
    """Return each cell's tallies for so many `datasets`. Batches that are already `saved` are not run again."""
    batches = [_Batch(cell, range(datasets)[span]) for span in spans(datasets, _BATCH) for cell in cells]
    done = {batch: tallies for batch in batches if (tallies := saved.load(batch.name)) is not None}
    todo = [batch for batch in batches if batch not in done]

    def receive(index: int, tallies: Tallies) -> None:
        saved.save(todo[index].name, tallies)
        done[todo[index]] = tallies

    compute(
        "Simulated data sets", tasks("Simulated data sets", _run_batch, [(keywords, each) for each in todo]), receive
    )
    by_cell = {cell: [done[batch] for batch in batches if batch.cell == cell] for cell in cells}
    return {
        cell: {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        for cell, parts in by_cell.items()
    }


def all_cells(settings: tuple[str, ...] = SETTINGS) -> list[Cell]:
    return list(product(settings, EFFECT_SIZES))


def rates_table(study: dict[Cell, Tallies]) -> pd.DataFrame:
    """Return each method's share of p-values below 0.05, and its weights' sensitivity and specificity there."""
    rows = []
    for (setting, sigma_mu), tallies in study.items():
        for method, rejected in zip(METHODS, tallies["rejected"].T, strict=True):
            if not np.isnan(rejected).any():
                rows.append((setting, sigma_mu, method, "rejection_rate", *_ratio(rejected, np.ones_like(rejected))))
        for at, method in enumerate(WEIGHTED_METHODS if sigma_mu else ()):
            for measure in ("sensitivity", "specificity"):
                rows.append((setting, sigma_mu, method, measure, *_ratio(*tallies[measure][:, at].T)))
    return pd.DataFrame(rows, columns=["setting", "sigma_mu", "method", "measure", "value", "standard_error"])


def weights_table(study: dict[Cell, Tallies]) -> pd.DataFrame:
    """Return each method's mean weight for each block of genes and phenotype, whatever the genes' p-values."""
    rows = []
    for (setting, sigma_mu), tallies in study.items():
        for at, block, phenotype in np.ndindex(tallies["weights"].shape[1:]):
            means = tallies["weights"][:, at, block, phenotype]
            labels = setting, sigma_mu, WEIGHTED_METHODS[at], _BLOCK_NAMES[block], f"y{phenotype + 1}"
            rows.append((*labels, *_ratio(means, np.ones_like(means))))
    return pd.DataFrame(
        rows, columns=["setting", "sigma_mu", "method", "genes", "phenotype", "value", "standard_error"]
    )


def _ratio(numerators: Array, denominators: Array) -> tuple[float, float]:
    """Return the ratio of two sums over the data sets, and its standard error by the delta method."""
    count, total = len(numerators), denominators.sum()
    if total == 0:
        return np.nan, np.nan
    ratio = numerators.sum() / total
    spread = np.std(numerators - ratio * denominators, ddof=1) if count > 1 else np.nan
    return float(ratio), float(spread * np.sqrt(count) / total)


def _run_batch(keywords: dict[str, Any], batch: _Batch) -> Tallies:
    found = [_run_dataset(batch.cell, keywords, number) for number in batch.datasets]
    return {name: np.stack([each[name] for each in found]) for name in found[0]}


def _run_dataset(cell: Cell, keywords: dict[str, Any], number: int) -> Tallies:
    """Simulate and test one data set, and return its tallies.

    - ``rejected`` (methods,) is the share of p-values below 0.05, or NaN for a method that does not apply.
    - ``sensitivity`` and ``specificity`` (weighted methods, 2) each hold a numerator and a denominator.
    - ``weights`` (weighted methods, 3, K) holds the mean weights in each block of genes.

    Refinement is off, because it changes nothing at the level of 0.05.
    """
    key = SETTINGS.index(cell[0]), round(1000 * cell[1]), number
    own_seed = int(np.random.SeedSequence(keywords["seed"], spawn_key=key).generate_state(1)[0])
    cohort = simulate(*cell, seed=own_seed)
    settings = Settings.of(
        cohort, **keywords | {"seed": own_seed, "refine": False, "robust": keywords.get("robust", False)}
    )
    analysis = Analysis(Scratch(), cohort, settings)
    pvalues, outcomes = all_pvalues(analysis, applicable(analysis.marginal.design, settings, None)[0])
    blocks = gene_blocks(analysis.marginal.genes.positions, cohort.sizes["gene"])
    truth = TRUE_WEIGHTS[blocks].astype(bool)
    tallies: dict[str, list[object]] = {"sensitivity": [], "specificity": [], "weights": []}
    for method in WEIGHTED_METHODS:
        weight, found = outcomes[method].weights(analysis.marginal_evidence, settings), pvalues[method] < _LEVEL
        tallies["sensitivity"].append([(weight & truth)[found].sum(), truth[found].sum()])
        tallies["specificity"].append([(~weight & ~truth)[found].sum(), (~truth)[found].sum()])
        tallies["weights"].append([weight[blocks == block].mean(axis=0) for block in range(3)])
    tallies["rejected"] = [np.mean(pvalues[method] < _LEVEL) if method in pvalues else np.nan for method in METHODS]
    return {name: np.array(values) for name, values in tallies.items()}
