"""Small studies: levels and power beside limma's test and the paired t test, and levels on parts of real cohorts.

python -m benchmarks.small simulated [DATASETS]
python -m benchmarks.small real DATA [DATASETS]
python -m benchmarks.small standardised DATA [DATASETS]
python -m benchmarks.small spike-in DATA
"""

import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import optimize, special, stats

import afdask
from afdask.association.method import afp
from afdask.association.multiple import qvalues
from afdask.cohort.assemble import assemble_cohort
from afdask.phenotypes.types.families import family
from afdask.schema import Array, text_array, variables
from benchmarks.cohorts import real_cohort
from benchmarks.gaussian import levels
from benchmarks.robust import heaviest_tails
from benchmarks.subjects import drifting
from benchmarks.tables import heading, inline, row

SIGNALS = 200


@dataclass(frozen=True)
class Study:
    """The first phenotype marks the `cases`, or the later visits where each subject has several."""

    samples: int
    cases: int
    shift: float
    visits: int = 1
    spread: float = 1.0
    others: tuple[str, ...] = ()
    prior_degrees: float = 4.0


STUDIES = {
    "3 against 3": Study(6, 3, 4.0),
    "5 against 5": Study(10, 5, 2.6),
    "9 against 9": Study(18, 9, 1.8),
    "4 against 12, with twice the spread": Study(16, 4, 4.5, spread=2.0),
    "6 against 6, with phenotypes of every type and gaps": Study(
        12, 6, 2.6, others=("continuous", "count", "ordinal", "survival")
    ),
    "4 against 4, with two more measurements": Study(8, 4, 3.2, others=("continuous",) * 2),
    "3 subjects, before and after": Study(6, 3, 4.5, visits=2),
    "6 subjects, before and after": Study(12, 6, 3.0, visits=2),
    "8 subjects of 6 drifting visits, with two more phenotypes": Study(
        48, 24, 1.6, visits=6, others=("continuous", "count")
    ),
    "3 against 3, where all genes have one variance": Study(6, 3, 3.2, prior_degrees=1e6),
}


def small_cohort(name: str, seed: int, genes: int = 2000) -> xr.Dataset:
    """The genes' variances are scaled inverse chi-squared. The first `SIGNALS` are shifted."""
    study, random = STUDIES[name], np.random.default_rng([list(STUDIES).index(name), seed])
    subjects, visit = np.divmod(np.arange(study.samples), study.visits)
    first = 1.0 * (visit >= study.visits / 2 if study.visits > 1 else subjects < study.cases)
    noise = drifting(random, subjects, 0.7 * (study.visits > 2), genes) * study.spread**first
    if study.visits > 1:
        noise += 1.5 * random.normal(size=(genes, subjects.max() + 1))[:, subjects]
    noise[:SIGNALS] += study.shift * random.choice([-1, 1], (SIGNALS, 1)) * first
    columns = [(first, np.full(study.samples, np.nan))]
    columns += [family(kind).simulate(random, first + drifting(random, subjects, 0.7)[0]) for kind in study.others]
    values, events = np.transpose(columns, (1, 2, 0))
    if len(study.others) > 2:
        values[np.arange(1, 5), np.arange(1, 5)] = np.nan
    labels = {"genes": range(genes), "samples": range(study.samples), "phenotypes": range(values.shape[1])}
    expression = noise * np.sqrt(0.05 * study.prior_degrees / random.chisquare(study.prior_degrees, (genes, 1)))
    cohort = assemble_cohort(expression, **labels, types=["binary", *study.others], values=values, events=events)
    return cohort.assign(variables(subject=text_array(subjects))) if study.visits > 1 else cohort


def limma_pvalues(expression: Array, design: Array) -> Array:
    """Return the p-values of Smyth's moderated t-test of the design's last column, written out from the paper."""
    coefficients, squares, rank, _ = np.linalg.lstsq(design, expression.T)
    degrees = len(design) - rank
    logs = np.log(squares / degrees) - special.digamma(degrees / 2) + np.log(degrees / 2)
    excess = max(logs.var(ddof=1) - special.polygamma(1, degrees / 2), 1e-5)
    prior = 2 * optimize.brentq(lambda half: special.polygamma(1, half) - excess, 1e-3, 1e6)
    scale = np.exp(logs.mean() + special.digamma(prior / 2) - np.log(prior / 2))
    variance = (prior * scale + squares) / (prior + degrees) * np.linalg.inv(design.T @ design)[-1, -1]
    return 2 * stats.t.sf(np.abs(coefficients[-1]) / np.sqrt(variance), prior + degrees)


def peer_pvalues(cohort: xr.Dataset) -> Array:
    """Test the first phenotype alone: by limma's test, or by the paired t test of the subjects' means."""
    expression, first = cohort["expression"].values, cohort["phenotype_value"].values[:, 0]
    if "subject" not in cohort:
        return limma_pvalues(expression, np.column_stack([np.ones(len(first)), first]))
    shape = len(expression), len(set(cohort["subject"].values)), -1
    return stats.ttest_rel(*(expression[:, first == at].reshape(shape).mean(axis=2) for at in (0, 1)), axis=1).pvalue


def simulated_rates(name: str, seed: int) -> list[float]:
    """Return the level at 0.05 and at 0.001, the false share, and the power at q < 0.05, and then the peer's power."""
    cohort = small_cohort(name, seed)
    pvalue = afp(inline(cohort, seed=seed, refine=False)).pvalue
    called, null, peer = qvalues(pvalue) < 0.05, pvalue[SIGNALS:], qvalues(peer_pvalues(cohort)) < 0.05
    false = called[SIGNALS:].sum() / max(called.sum(), 1)
    return [np.mean(null < 0.05), 1e3 * np.mean(null < 1e-3), false, called[:SIGNALS].mean(), peer[:SIGNALS].mean()]


def real_rates(expression: Array, heavy: Array, each: int, seed: int) -> list[float]:
    """Set two random groups of `each` samples against each other, on 1,000 random genes."""
    random = np.random.default_rng([each, seed])
    genes = random.permutation(len(expression))[:1000]
    part = expression[np.ix_(genes, random.permutation(expression.shape[1])[: 2 * each])]
    labels = {"genes": genes, "samples": range(2 * each), "phenotypes": "y", "types": ["binary"]}
    analysis = inline(assemble_cohort(part, **labels, values=np.arange(2.0 * each)[:, None] % 2), seed=seed)
    pvalue, tested = afp(analysis).pvalue, analysis.marginal.genes.positions
    variances = np.nanvar(expression[genes[tested]], axis=1)
    worst = (pvalue[heavy[genes[tested]]], pvalue[variances >= np.quantile(variances, 0.98)])
    rates = [np.mean(pvalue < 0.05), 1e3 * np.mean(pvalue < 1e-3), qvalues(pvalue).min() < 0.05]
    return [*rates, *(100 * np.mean(group < 0.01) for group in worst)]


def spike_in(data: str) -> tuple[int, int]:
    """Return the number of significant proteins, and how many of them are human and so false."""
    result = afdask.associate(real_cohort(data, "spike-in"))
    names = result["gene_annotation"].sel(annotation="Protein.Names").values[result["significant"].values]
    return len(names), sum("HUMAN" in name for name in names)


def main(which: str, *arguments: str) -> None:
    if which == "simulated":
        heading("Study", "At 0.05", "At 0.001, times", "False share", "Power", "The peer's")
        for name in STUDIES:
            row(name, partial(simulated_rates, name), int(*arguments or [60]))
    elif which == "real":
        heading("Cohort", "At 0.05", "At 0.001, times", "Any finding", "Heaviest tails at 0.01, times", "Most variable")
        for name in ("breast", "mouse-liver", "lung", "lung-mirna", "methylation", "rat-liver"):
            cohort = real_cohort(arguments[0], name).compute()
            for each in (3, 5, 9):
                task = partial(real_rates, cohort["expression"].values, heaviest_tails(cohort), each)
                row(f"{name}, {each} against {each}", task, int(*arguments[1:] or [300]))
    elif which == "standardised":
        heading("Cohort", "At 0.05", "At 0.001, times", "Any past Bonferroni")
        lung = real_cohort(arguments[0], "lung").compute()
        row("lung, 12 samples", partial(levels, lung, 12), int(*arguments[1:] or [400]))
    else:
        heading("Significant", "Human")
        print("| {} | {} |".format(*spike_in(arguments[0])))


if __name__ == "__main__":
    main(*sys.argv[1:])
