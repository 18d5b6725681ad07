"""Scores with a known law, and runs of parts of one planted cohort."""

import numpy as np
import pandas as pd

import afdask

QUICK = {"permutations": 5, "replicates": 0}


def equal_correlations(value, phenotypes=3):
    return value + (1 - value) * np.eye(phenotypes)


def normal_table(seed, features, correlation, columns="abcdefghijklmnopqrst"):
    values = np.random.default_rng(seed).multivariate_normal(np.zeros(len(correlation)), correlation, features)
    return pd.DataFrame(values, [f"g{number}" for number in range(features)], list(columns[: len(correlation)]))


def normal_scores(seed, features, correlation, samples=100, **keywords):
    return afdask.read_scores(normal_table(seed, features, correlation, **keywords), correlation, samples)
