"""Binary phenotypes, which are fitted by logistic regression, and categories, which become several of them."""

from dataclasses import replace

import numpy as np

from afdask.errors import InputError, some
from afdask.formats.context import Context
from afdask.formats.grid import Stored
from afdask.phenotypes.fitting.likelihood import Logistic
from afdask.phenotypes.types.coding import (
    DIRECTED_WORDS,
    SEX_WORDS,
    code_levels,
    distinct_levels,
    known_ones,
    likely_reference,
    named_level,
    stored_order,
    without_unknown,
)
from afdask.phenotypes.types.family import Declared, GeneralisedLinear, Observations, Phenotype, PhenotypeFit
from afdask.phenotypes.types.ordering import evident_order
from afdask.schema import Array


class Binary(GeneralisedLinear):
    name, model, effect = "binary", "logistic regression", "log odds ratio"
    takes_level = is_discrete = True

    def code(self, declared: Declared, context: Context) -> list[Phenotype]:
        declared = replace(declared, column=without_unknown(declared.column, declared.level, context))
        coded = self.phenotype(declared, *code_levels(declared.column, _levels_coded_one(declared, context)))
        context.notify(f"{coded.title} is binary: {coded.coding}.")
        return [coded]

    def likelihood(self, values: Array) -> Logistic:
        return Logistic(values)

    def link(self, mean: float) -> float:
        return np.log(mean / (1 - mean))

    def variance(self, observed: Observations, fit: PhenotypeFit) -> Array | None:
        chance = observed.values - fit.residual
        return chance * (1 - chance) if fit.basis.shape[1] > 1 else None

    def information(self, values: Array, events: Array) -> float:
        return float(4 * values.mean() * (1 - values.mean()))

    def simulate(self, random: np.random.Generator, latent: Array) -> tuple[Array, Array]:
        return super().simulate(random, (latent > np.median(latent)).astype(np.float64))


def _levels_coded_one(declared: Declared, context: Context) -> list[str]:
    """Return the levels that are coded as 1.

    The first of these that applies decides: the level that the user named, the meaning of the words, the order in the
    file, and the alphabet. An order that was clearly chosen on purpose overrides the meaning, with a warning.
    """
    column, levels = declared.column, distinct_levels(declared.column)
    if declared.level is not None:
        return named_level(column, declared.level, context)
    ones, order = known_ones(column, DIRECTED_WORDS), stored_order(column) or []
    if len(order) == 2 and ones == order[:1] and _is_deliberate(column.stored, order):
        context.warn(
            f'{column.title} is stored with "{order[1]}" above "{order[0]}", so "{order[1]}" counts as 1. '
            f"For the reverse, write {declared.name}:binary={order[0]}."
        )
        return order[1:]
    if ones is None and len(order) != 2:
        ones = known_ones(column, (SEX_WORDS,))
    if ones is not None:
        return ones
    if len(levels) > 2:
        name, example = declared.name, "" if evident_order(column) else "=LOW<MID<HIGH"
        raise InputError(
            f"{column.title} has {len(levels):,} different values, {some(levels, 6)}, so it is not binary. "
            f"If they are in order, write {name}:ordinal{example}. To set each against a reference, write "
            f"{name}:category={likely_reference(column)}. To set one against all others, write {name}:binary=LEVEL. "
            "If they are measurements, write them as plain numbers, without units."
        )
    column.warn_of_lookalikes(levels, context)
    return (order or levels)[-1:]


def _is_deliberate(stored: Stored, order: list[str]) -> bool:
    """Return whether the file's `order` of two levels was chosen on purpose, and so overrides their meaning.

    The codes 0 and 1 are deliberate. Codes such as 1 = Yes and 2 = No only number the answers to a question.
    """
    if stored.codes:
        return [stored.codes[stored.levels.index(level)] for level in order] == [0, 1]
    return stored.is_ordered and order != sorted(order, key=str.casefold)


class Category(Binary):
    """Unordered levels, which become one binary phenotype for each level against a reference."""

    name = "category"

    def code(self, declared: Declared, context: Context) -> list[Phenotype]:
        column = without_unknown(declared.column, declared.level, context)
        levels = distinct_levels(column)
        if declared.level is None:
            raise InputError(
                f"{column.title} needs the level to set the others against. Its levels are {some(levels, 8)}. "
                f"Write {declared.name}:category={likely_reference(column)}, or name another."
            )
        reference = named_level(column, declared.level, context)
        others = [level for level in levels if level not in reference]
        if not others:
            raise InputError(f'{column.title} is constant: every sample that has it has "{levels[0]}". Leave it out.')
        context.notify(
            f'{column.title} gives one binary phenotype for each of {some(others, 8)} against "{reference[0]}".'
        )
        cells, events = column.as_levels(), np.full(len(column.cells), np.nan)
        base = np.where(np.isin(cells, reference), 0.0, np.nan)
        return [
            Phenotype(
                f"{declared.name}={level}",
                f'{column.title}, level "{level}",',
                Binary.name,
                np.where(cells == level, 1.0, base),
                events,
                f'1 = "{level}", 0 = {some(reference)}',
            )
            for level in others
        ]
