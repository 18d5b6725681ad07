"""The real cohorts, against pandas' reading of the same files."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from afdask.cohort.genes.gmt import read_gene_sets
from afdask.cohort.genes.symbols import read_gene_names
from tests.support import BREAST, MOUSE


@pytest.mark.parametrize(
    ("name", "inputs", "separator", "identifier"), [("breast", BREAST, "\t", "sample"), ("mouse", MOUSE, ",", "Mice")]
)
def test_a_real_cohort(name, inputs, separator, identifier, request):
    cohort = request.getfixturevalue(name)
    expression = pd.read_csv(inputs["expression"], sep=separator, index_col=0, float_precision="round_trip")
    table = pd.read_csv(inputs["samples"], index_col=identifier, float_precision="round_trip").loc[expression.columns]
    assert list(cohort.gene.values) == list(expression.index)
    assert list(cohort.sample.values) == list(expression.columns)
    assert_array_equal(cohort.expression, expression)
    assert_array_equal(cohort.phenotype_value, table[cohort.phenotype.values])
    assert_array_equal(cohort.covariate_value, table[inputs.get("covariates", [])])


def test_the_real_side_files(shared, mouse):
    symbols = shared / "data/mouse-liver/symbols.csv"
    expected = pd.read_csv(symbols, index_col="probe")["symbol"].dropna().to_dict()
    assert read_gene_names(symbols, mouse.gene.values) == expected
    sets = read_gene_sets(shared / "data/gene-sets/reactome.gmt")
    assert len(sets) == 2546
    assert sets["5-Phosphoribose 1-diphosphate biosynthesis"] == ["PRPS1", "PRPS1L1", "PRPS2"]
