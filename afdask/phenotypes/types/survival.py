"""Censored times, which are fitted by Cox regression.

The tests use the martingale residual, with Breslow's method for ties. The effects use Efron's method. With delayed
entry, a sample is at risk after its entry and up to its exit.
"""

import re

import numpy as np

from afdask.errors import InputError, counted, some
from afdask.formats.cells.columns import Column
from afdask.formats.context import Context
from afdask.phenotypes.fitting.cox import Cox, cox_order
from afdask.phenotypes.fitting.newton import FullModel, fit_shared
from afdask.phenotypes.types.coding import (
    OUTCOME_WORDS,
    TRUTH_WORDS,
    code_levels,
    distinct_levels,
    known_ones,
    named_level,
    without_unknown,
)
from afdask.phenotypes.types.family import Declared, Family, Observations, Phenotype, PhenotypeFit
from afdask.schema import Array

# A column so named may mark the samples without an event.
_REVERSED = re.compile(r"cens|cnsr|alive|living|survived", re.IGNORECASE)


class Survival(Family):
    name, model, effect = "survival", "Cox regression", "log hazard ratio"
    reading = "For survival, + means a higher hazard."
    has_events = takes_level = True

    def code(self, declared: Declared, context: Context) -> list[Phenotype]:
        assert declared.event is not None
        time, event = declared.column, without_unknown(declared.event, declared.level, context)
        times, known = _times(time, context), time.present & event.present
        if not known.any():
            raise InputError(f"{event.title} has no value for any sample with a time. Check the column's name.")
        entries = None if declared.entry is None else _entries(declared.entry, time, known, context)
        if entries is not None:
            known = ~np.isnan(entries)
        events, coding = code_levels(event, _event_levels(declared, event, context))
        times, events = np.where(known, times, np.nan), np.where(known, events, np.nan)
        if not (events == 1).any():
            raise InputError(
                f"{event.title} has no events: its values are {some(sorted(set(event.cells[known])))}. "
                "Check the column, or leave the phenotype out."
            )
        if np.nanmin(times) == np.nanmax(times):
            raise InputError(
                f"{time.title} is constant: every sample has the time {time.cells[np.argmax(known)]}. "
                f"Leave it out, or test {declared.event_name}:binary."
            )
        context.notify(f"{event.title} marks events with 1 and censoring with 0: {coding}.")
        return [Phenotype(declared.name, time.title, self.name, times, events, coding, declared.entry_name, entries)]

    def fit(self, observed: Observations, efron: bool = False) -> PhenotypeFit | None:
        """Return the Cox fit on the covariates. The residual uses Breslow's method for ties, unless `efron`."""
        order = cox_order(observed.values, observed.events)
        shared = (observed.basis * np.sqrt(len(order)))[order, 1:]
        entries = None if observed.entries is None else observed.entries[order]
        times, events = observed.values[order], observed.events[order]
        null, full = Cox(times, events, entries, efron=efron), Cox(times, events, entries, efron=True)
        start = fit_shared(null, shared, np.zeros(shared.shape[1]))
        if start is None:
            return None
        residual = np.empty(len(order))
        residual[order] = null.slope((shared @ start)[:, None]).residual[:, 0]
        model = FullModel(full, observed.samples[order], shared, start)
        return PhenotypeFit(observed.samples, observed.basis, residual, residual, model)

    def fit_as_in_r(self, observed: Observations) -> PhenotypeFit | None:
        return self.fit(observed, efron=True)

    def regressor(self, observed: Observations) -> Array | None:
        """Return the martingale residual, observed less expected events, because a censored time is no measurement."""
        fit = self.fit(observed)
        return None if fit is None else fit.residual

    def obstacle(self, observed: Observations) -> str | None:
        name, values, events, entries = observed.name, observed.values, observed.events, observed.entries
        if not events.any():
            return f'Phenotype "{name}" has no events. Check its event column, or leave it out.'
        times = np.append(np.unique(values[events == 1]), np.inf)
        # The first event that each sample is there to see.
        first = times[0 if entries is None else np.searchsorted(times, entries, side="right")]
        if ((values > first) | ((values == first) & (events == 0))).any():
            return None
        return (
            f'No sample outlives an event of phenotype "{name}" while at risk, so its times rank nothing. '
            "Check its time and event columns, or leave it out."
        )

    def spread(self, observed: Observations) -> float:
        return np.sqrt(observed.events.sum())

    def simulate(self, random: np.random.Generator, latent: Array) -> tuple[Array, Array]:
        death, censoring = random.exponential(np.exp(-latent)), random.exponential(2, len(latent))
        return np.ceil(1000 * np.minimum(death, censoring)), (death <= censoring).astype(np.float64)


def _times(column: Column, context: Context) -> Array:
    """Return a column of times as numbers, or raise `InputError` if it holds dates or negative times."""
    if column.quantity is not None and column.quantity.is_date:
        raise InputError(f"{column.title} holds dates, but survival needs the time from each subject's own start.")
    times = column.as_numbers(context)
    if (times < 0).any():
        raise InputError(
            f"{column.title} is a survival time, but {column.first(times < 0)}. Times cannot be negative: "
            "correct it, or leave the cell empty."
        )
    return times


def _entries(entry: Column, time: Column, known: Array, context: Context) -> Array:
    """Return the times of entry of the samples whose time and event are `known`, and NaN for the others."""
    entries = np.where(known, _times(entry, context), np.nan)
    if np.isnan(entries).all():
        raise InputError(f"{entry.title} has no value for any sample with a time and an event. Check its name.")
    if entry.quantity and time.quantity and entry.quantity.unit != time.quantity.unit:
        raise InputError(
            f"{entry.title} is in {entry.quantity.unit}, but the exit is in {time.quantity.unit}. "
            "Write both in one unit."
        )
    if (late := entries > time.numbers).any():
        raise InputError(
            f"{entry.title} must come before the exit, but {entry.first(late)} and leaves at "
            f"{time.cells[np.argmax(late)]} ({counted(int(late.sum()), 'sample')} in all). Write ENTRY+EXIT+EVENT in "
            "that order, with both times on one scale, such as age. The exit is not the length of follow-up."
        )
    if (instant := entries == time.numbers).any():
        raise InputError(
            f"{entry.title} must come before the exit, but {entry.first(instant)} for both, and so is never at risk "
            f"({counted(int(instant.sum()), 'sample')} in all). If the times were rounded, add half a unit to such "
            "exits. Otherwise leave their cells empty."
        )
    context.notify(f"{entry.title} delays entry: each sample is at risk only after that time.")
    return entries


def _event_levels(declared: Declared, event: Column, context: Context) -> list[str]:
    """Return the levels of the `event` column that mark an event, or raise `InputError` if that is unclear.

    The order of the levels is never used, because a wrong guess would swap events and censoring.
    """
    if declared.level is not None:
        return named_level(event, declared.level, context)
    ones = known_ones(event, (OUTCOME_WORDS,), by_word=True)
    levels = distinct_levels(event)
    # A 1 need not mark an event in a level such as "1:Censored", or in a column with a name such as "censored".
    is_reversed = any(_REVERSED.search(text) for text in (declared.event_name, *levels) if not text.startswith("0:"))
    if ones is None and not is_reversed:
        ones = known_ones(event, (TRUTH_WORDS,))
    if ones is None:
        ways = ", or ".join(f'{declared.text}={level} if "{level}" does' for level in levels[:6])
        raise InputError(
            f"{event.title} has the values {some(levels, 6)}, and it is unclear which marks an event, such as a "
            f"death. Write {ways}. All other values then count as censored."
        )
    return ones
