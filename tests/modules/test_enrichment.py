"""Enrichment against SciPy's Fisher test on plain Python sets."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import afdask
from afdask.modules.pathways.enrichment import check_gene_sets, fisher_pvalues
from afdask.schema import text_array, variables
from tests.modules.made_up import result_of


def with_modules(module, genes=None):
    numbers = np.arange(1, max(module) + 1)
    result = result_of(np.zeros((1, len(module)), int), genes=genes).assign_coords(module_id=numbers)
    return result.assign(variables(module=np.array(module), module_name=text_array(f"name {n}" for n in numbers)))


def write_gmt(path, sets):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join("\t".join([name, "about", *genes]) + "\n" for name, genes in sets.items()))
    return path


def named(start, stop):
    return [f"g{number}" for number in range(start, stop)]


@given(st.integers(0, 10**6))
def test_every_column_equals_its_definition(seed):
    random = np.random.default_rng(seed)
    symbols = {f"g{number}": f"Sym{random.integers(45)}" for number in range(60)}
    module = [1, 2, *random.integers(3, size=58)]
    sets = {f"set {n}": [f"SYM{s}" for s in random.integers(55, size=random.integers(3, 25))] for n in range(8)}
    table = afdask.enrich(with_modules(module), sets, symbols, max_size=12)

    universe = {symbol.upper() for symbol in symbols.values()} & set().union(*sets.values())
    tested = {name: members for name, genes in sets.items() if 5 <= len(members := set(genes) & universe) <= 12}
    for number in (1, 2):
        inside = {symbol.upper() for symbol, own in zip(symbols.values(), module, strict=True) if own == number}
        inside &= universe
        rows = table[table["module"] == number]
        assert sorted(rows["pathway"]) == sorted(tested)
        assert rows["pvalue"].is_monotonic_increasing
        np.testing.assert_allclose(rows["qvalue"], stats.false_discovery_control(rows["pvalue"]), rtol=1e-12)
        for row in rows.itertuples():
            members = tested[row.pathway]
            cells = [[inside & members, inside - members], [members - inside, universe - inside - members]]
            expected = stats.fisher_exact([[*map(len, line)] for line in cells], alternative="greater").pvalue
            assert row.pvalue == pytest.approx(expected, rel=1e-10)
            assert set(row.genes.upper().split(";")) - {""} == inside & members
            sizes = (len(inside & members), len(inside), len(members), len(universe))
            assert (row.overlap, row.module_size, row.set_size, row.universe) == sizes
            assert row.fold_enrichment * sizes[1] * sizes[2] == pytest.approx(sizes[0] * sizes[3])
    assert table.attrs["collections"][0]["matched"] == len(universe)
    assert "a symbol for 60 of 60" in table.attrs["notices"][0]


def test_far_tails_keep_their_precision():
    overlaps, sizes = np.array([0, 1, 40, 200, 5]), np.array([500, 500, 60, 300, 5])
    expected = stats.hypergeom.sf(overlaps - 1, 20_000, sizes, 1100)
    np.testing.assert_allclose(fisher_pvalues(overlaps, sizes, 1100, 20_000), expected, rtol=1e-9)


def test_each_file_has_its_own_universe_and_all_share_one_correction(tmp_path):
    one = write_gmt(tmp_path / "a" / "sets.gmt", {"x": named(0, 8), "y": named(8, 20)})
    other = write_gmt(tmp_path / "b" / "sets.gmt", {"x": named(4, 12), "z": named(12, 40)})
    table = afdask.enrich(with_modules([1] * 10 + [0] * 30), [one, other, one])
    assert (
        sorted(zip(table["collection"], table["universe"], strict=True))
        == [(str(one), 20)] * 2 + [(str(other), 36)] * 2
    )
    np.testing.assert_allclose(table["qvalue"], stats.false_discovery_control(table["pvalue"]))
    assert json.loads(json.dumps(table.attrs)) == table.attrs
    assert json.dumps(table.to_dict("list"), allow_nan=False)


def test_repeated_gene_names_count_once():
    result = with_modules([1, 1, 1, 0, 0, 0], genes=["A", "A#2", "B", "C", "D", "E"])
    table = afdask.enrich(result.assign(variables(gene_name=list("AABCDE"))), {"all": list("abcde")})
    assert table[["overlap", "universe", "genes"]].values.tolist() == [[2, 5, "A;B"]]


def test_no_module_gives_an_empty_table_with_the_same_columns():
    sets = {"x": named(0, 8)}
    empty, full = afdask.enrich(with_modules([0] * 9), sets), afdask.enrich(with_modules([1] * 9), sets)
    assert empty.empty and empty.dtypes.equals(full.dtypes)
    assert "8 of 9 distinct genes" in empty.attrs["notices"][0]


def test_a_lone_set_is_its_own_universe_until_a_background_is_added():
    result, sets = with_modules([1] * 6 + [0] * 594), {"mine": named(0, 6)}
    with pytest.warns(afdask.AfdaskWarning, match="cannot be enriched"):
        assert list(afdask.enrich(result, sets)["pvalue"]) == [1]
    table = afdask.enrich(result, sets | {"background": result["gene"].values})
    assert list(table["pvalue"]) == pytest.approx([stats.hypergeom.pmf(6, 600, 6, 6)], rel=1e-9, abs=0)


def test_almost_no_match_shows_both_sides():
    sets = {"x": ["g7", *(f"ENSG{number}" for number in range(100))]}
    with pytest.warns(afdask.AfdaskWarning, match='only 1 of 100 .*"g0", "g1".*"ENSG0", "ENSG1".*--gene-names'):
        assert afdask.enrich(with_modules([1] * 100), sets).empty


@pytest.mark.parametrize(
    ("gene_sets", "message"),
    [
        ({"x": ["TP53"]}, 'none of the 9 genes.*"g0".*"TP53"'),
        ({"x": "g1"}, "must be a list of symbols"),
        ({"x": []}, "none of the 9 genes"),
        ({}, "is empty"),
        ([["g1", "g2"]], "must be a GMT file"),
        (None, "must be a GMT file"),
        ("no-such-file.gmt", "no-such-file.gmt"),
    ],
)
def test_the_early_check_refuses_what_enrich_would(gene_sets, message):
    with pytest.raises(afdask.InputError, match=message):
        check_gene_sets(gene_sets, named(0, 9))
    with pytest.raises(afdask.InputError, match=message):
        afdask.enrich(with_modules([1] * 9), gene_sets)
