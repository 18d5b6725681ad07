"""Other tools' tables, as they write them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import afdask
from afdask import AfdaskWarning, InputError
from afdask.meta.cohorts import matched_cohorts
from tests.meta.made import QUICK, equal_correlations, normal_scores, normal_table

Z = stats.norm.isf([0.005, 0.1]) * [1, -1]
TABLES = {
    "limma": '"logFC"\t"AveExpr"\t"t"\t"P.Value"\t"adj.P.Val"\t"B"\n"A"\t1.2\t7\t4.6\t0.01\t0.02\t-3\n'
    '"B"\t-0.3\t8\t-1.5\t0.2\t0.2\t5\n',
    "DESeq2": ",baseMean,log2FoldChange,lfcSE,stat,pvalue,padj\nA,9,1,0.4,2.58,0.01,NA\nB,9,-1,0.8,-1.28,0.2,0.2\n"
    "outlier,9,5,1,5,NA,NA\n",
    "edgeR with row numbers": ",gene,logFC,logCPM,PValue,FDR\n1,A,2,5,0.01,0.02\n2,B,-2,5,0.2,0.2\n",
    "METAL by size": "MarkerName\tAllele1\tAllele2\tWeight\tZscore\tP-value\tDirection\n"
    "A\ta\tg\t500.00\t2.576\t0.01\t-++\nB\tc\tt\t500.00\t-1.282\t0.2\t+?-\n",
    "METAL by error": "MarkerName\tAllele1\tAllele2\tEffect\tStdErr\tlog(P)\tDirection\n"
    f"A\ta\tg\t{Z[0]}\t1\t-2\t+\nB\tc\tt\t{Z[1]}\t1\t-0.7\t-\n",
    "PLINK 1": " CHR  SNP   BP  A1  TEST  NMISS    OR   STAT     P \n"
    "   1    A  100   A   ADD    500  1.30  2.576  0.01 \n"
    "   1    A  100   A   AGE    500  0.50  -9.00 1e-19 \n   1    B  200   C   ADD    500  0.90 -1.282   0.2 \n",
    "PLINK 2": "#CHROM\tPOS\tID\tREF\tALT\tA1\tTEST\tOBS_CT\tBETA\tSE\tT_STAT\tP\tERRCODE\n"
    "1\t100\tA\tG\tA\tA\tADD\t500\t0.26\t0.1\t2.6\t0.01\t.\n"
    "1\t200\tB\tC\tT\tC\tADD\t500\t-0.13\t0.1\t-1.3\t0.2\t.\n"
    "X\t300\tfailed\tC\tT\tC\tADD\t500\tNA\tNA\tNA\tNA\tCONST_OMITTED_ALLELE\n",
    "directions": "feature;p;direction\nA;0,01;up\nB;0,2;-\n",
    "logarithms": f"ID ALLELE0 ALLELE1 N BETA LOG10P\nA G A 500 1 2\nB T C 500 -1 {-np.log10(0.2)}\n",
}


@pytest.mark.parametrize("tool", TABLES)
def test_a_table_of_one_phenotype(tool, tmp_path):
    (file := tmp_path / "bmi.results.txt").write_text(TABLES[tool])
    scores = afdask.read_scores(file)
    assert list(scores["gene"].values[:2]) == ["A", "B"] and list(scores["phenotype"].values) == ["bmi"]
    np.testing.assert_allclose(scores["zscore"].values.ravel(), [*Z, np.nan][: scores.sizes["gene"]])
    np.testing.assert_equal(scores["phenotype_effective_samples"].values, [500 if "500" in TABLES[tool] else np.nan])
    if "effect_allele" in scores:
        assert list(scores["effect_allele"].values[:2]) == ["A", "C"]
        assert list(scores["other_allele"].values[:2]) == (["", ""] if tool == "PLINK 1" else ["G", "T"])


def test_a_table_of_all_phenotypes_in_any_format(tmp_path):
    table = normal_table(0, 300, equal_correlations(0.5), columns=["P", "weight", "BP"]).rename_axis("probe")
    table.to_csv(tmp_path / "z.tsv.gz", sep="\t")
    table.to_csv(tmp_path / "z.csv", sep=";", decimal=",")
    table.reset_index().to_parquet(tmp_path / "z.parquet")
    lazy = (dd.from_pandas(table, 3, sort=False), xr.DataArray(table).chunk(100))
    for source in (*tmp_path.iterdir(), table, table.reset_index(), *lazy):
        found = afdask.read_scores(source, np.eye(3), {"BP": 3, "P": 1, "weight": 2})
        assert list(found["gene"].values) == list(table.index) and list(found["phenotype"].values) == list(table)
        np.testing.assert_allclose(found["zscore"], table)
        assert list(found["phenotype_effective_samples"].values) == [1, 2, 3]
    with pytest.warns(AfdaskWarning, match='went unused: "position", "maf"'):
        found = afdask.read_scores(table.assign(position=range(300), maf=0.2, symbol="TP53"), np.eye(3))
    assert found.sizes["phenotype"] == 3 and found["gene_annotation"][0, 0] == "TP53"


def test_the_smallest_pvalues_keep_their_order():
    table = pd.DataFrame({"id": list("ABC"), "p": [0, 0, 1e-300], "beta": [50, -1, 1], "se": [1, np.nan, 1]})
    np.testing.assert_allclose(afdask.read_scores({"y": table})["zscore"][:, 0], [50, -37.066, 37.066], atol=1e-3)


def variants(rows):
    return pd.DataFrame([row.split(",") for row in rows.split()], columns=["SNP", "A1", "A2", "Z"]).astype({"Z": float})


def test_signs_are_aligned_within_and_between_cohorts():
    first, second = variants("a,A,G,1 b,C,T,2 c,A,T,3 d,G,C,4"), variants("b,t,c,5 a,A,G,6 d,G,T,7 c,T,,8 e,A,C,9")
    with pytest.warns(AfdaskWarning, match='went unused: "d"'):
        scores = afdask.read_scores({"x": first, "y": second}, np.eye(2), 10)
    np.testing.assert_equal(scores["zscore"].values.T, [[1, 2, 3, 4, np.nan], [6, -5, -8, np.nan, 9]])
    other = afdask.read_scores({"x": variants("e,C,A,1 a,G,A,0.5")}, samples=10)
    result = afdask.meta_analyse([scores, other], permutations=1, replicates=0, refine=False)
    np.testing.assert_equal(result["cohort_zscore"].values[1, :, 0], [-0.5, np.nan, np.nan, np.nan, -1])
    assert "".join(result["effect_allele"].values) == "ACAGA"


@settings(max_examples=15)
@given(st.lists(st.tuples(st.permutations("ACGT"), st.booleans()), min_size=1, max_size=6))
def test_swapping_the_alleles_and_the_sign_changes_nothing(rows):
    plain = variants(" ".join(f"v{at},{one},{other},{at + 1}" for at, ((one, other, *_), _) in enumerate(rows)))
    swapped = plain.mask(
        pd.Series([swap for _, swap in rows]), plain.assign(A1=plain.A2, A2=plain.A1, Z=-plain.Z), axis=0
    )
    zscores = afdask.read_scores({"x": plain, "y": swapped[::-1]}, np.eye(2))["zscore"].values
    assert (zscores[:, 0] == zscores[:, 1]).all()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (variants("a,T,C,1"), "one strand"),
        (pd.DataFrame({"SNP": ["a"], "Z": [1.0]}), "names effect alleles and .* does not"),
        (pd.DataFrame({"SNP": ["a"], "REF": "A", "ALT": "G", "Z": [1.0]}), "not the one whose effect it gives"),
    ],
)
def test_signs_that_cannot_be_aligned_are_refused(other, message):
    with pytest.raises(InputError, match=message):
        afdask.read_scores({"x": variants("a,A,G,1"), "y": other}, np.eye(2))
    with pytest.raises(InputError, match="other_allele"):
        afdask.read_scores({"x": variants("a,A,,1"), "y": variants("a,G,,1")}, np.eye(2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gene,logFC,padj\nA,1,0.1\nB,2,0.2\n", "gives no z-scores.*unadjusted"),
        ("gene,F,P.Value\nA,1,0.1\nB,2,0.2\n", "gives no z-scores"),
        ("gene,beta,p\nA,1,0.1\nB,2,7\n", '"p" of "B" is 7'),
        ("gene,beta,se\nA,1,1\nB,2,1\nC,2,1\nD,<1,1\n", r'"beta" of "D" \(data row 4\) is "<1"'),
        ("gene,p,direction\nA,0.1,+\nB,0.1,+-\n", 'direction "\\+-"'),
        ("gene,beta,stat\nA,1,9\nB,-1,9\n", "gives no z-scores"),
        ("gene,beta,p,beta,p\nA,1,0.1,2,0.2\nB,2,0.1,1,0.3\n", 'several columns "p"'),
        ("gene,z\nA,1\nB,inf\n", '"B" is infinite'),
        ("gene,z\nA,1\nA,2\nB,1\n", "repeated name"),
    ],
)
def test_bad_tables_are_refused_by_name(text, message, tmp_path):
    (file := tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=f"bad.csv.*{message}"):
        afdask.read_scores({"y": file})


def test_pvalues_and_adjusted_pvalues_are_not_taken_for_zscores():
    pvalues = normal_table(0, 100, np.eye(2)).abs() / 9
    with pytest.raises(InputError, match="no column of z-scores"):
        afdask.read_scores(pvalues)
    with pytest.raises(InputError, match="gives no z-scores"):
        afdask.read_scores(pd.DataFrame({"logFC": pvalues["a"] - 0.1, "padj": pvalues["b"]}))


def test_effects_are_not_taken_for_zscores_in_silence():
    effects = normal_table(0, 200, np.eye(2)) / 4
    with pytest.warns(AfdaskWarning, match='"a", "b" were read as z-scores, but vary far less'):
        afdask.read_scores(effects, np.eye(2))
    with pytest.raises(InputError, match=r'p-values "P\.Value", but no column'):
        afdask.read_scores(effects.assign(**{"F": 2.0, "P.Value": 0.2}))


def test_a_statistic_without_a_sign_is_not_taken_for_a_zscore():
    table = pd.DataFrame({"id": ["A", "B"], "beta": [3.0, -50], "se": 1.0, "stat": [9.0, 2500]})
    np.testing.assert_allclose(afdask.read_scores({"y": table})["zscore"][:, 0], [3, -50])
    with_pvalues = table.assign(p=[2 * stats.norm.sf(3), 0])
    np.testing.assert_allclose(afdask.read_scores({"y": with_pvalues})["zscore"][:, 0], [3, -50])
    squares = normal_table(0, 50, np.eye(1), columns=["stat"]) ** 2
    with pytest.warns(AfdaskWarning, match="no effect is negative"):
        afdask.read_scores({"y": squares.assign(p=stats.chi2.sf(squares["stat"], 1))})


def test_a_long_sorted_table_is_judged_as_a_whole():
    table = normal_table(0, 25_000, np.eye(2)).sort_values("a", ascending=False)
    assert list(afdask.read_scores(table, np.eye(2))["phenotype"].values) == ["a", "b"]
    best = afdask.read_scores(table + 2 * np.sign(table), np.eye(2))
    with pytest.warns(AfdaskWarning, match="holds only 25,000 features"):
        matched_cohorts([best])


def test_scores_that_no_longer_match_their_correlation_are_refused():
    scores = afdask.read_scores(normal_table(0, 50, np.eye(2)), np.eye(2))
    for changed in (scores.assign_coords(phenotype=["x", "y"]), scores.where(scores["gene"] != "g0")):
        with pytest.raises(InputError, match="no longer matches the phenotypes"):
            afdask.meta_analyse([changed], **QUICK)


def test_a_table_cannot_replicate_a_meta_analysis_that_it_is_part_of():
    first, second, third = (normal_scores(seed, 100, np.eye(2)) for seed in range(3))
    result = afdask.meta_analyse([first, second], permutations=1, replicates=0, refine=False)
    with pytest.raises(InputError, match='the same cohort: the z-scores of "cohort 2"'):
        afdask.replication(result, second.isel(gene=slice(None, None, -1)))
    assert len(afdask.replication(result, third)) == result["significant"].sum()


@pytest.mark.parametrize("pattern", [[0, 0, 0], [1, 1, 1], [1, -1, 0]])
def test_the_correlation_is_estimated_while_a_fifth_of_the_features_are_associated(pattern):
    true = np.array([[1, 0.7, -0.3], [0.7, 1, 0], [-0.3, 0, 1]])
    table = normal_table(0, 20_000, true)
    table.iloc[:4000] += np.outer(np.random.default_rng(1).uniform(2, 6, 4000), pattern)
    table.iloc[::3, 0] = np.nan
    scores = afdask.read_scores(table)
    np.testing.assert_allclose(scores["zscore_correlation"], true, atol=0.04)
    assert f"a and b, {scores['zscore_correlation'].values[0, 1]:.2f}" in scores.attrs["notices"][-1]
    pvalues = afdask.meta_analyse([scores], **QUICK)["pvalue"].values[4000:]
    assert 0.04 < np.mean(pvalues < 0.05) < 0.06


def test_a_given_correlation_is_matched_by_name_and_checked(tmp_path):
    true = pd.DataFrame([[1, 0.7, -0.3], [0.7, 1, 0], [-0.3, 0, 1]], list("abc"), list("abc"))
    table, turned = normal_table(0, 50, true.values), true.iloc[[2, 0, 1], [2, 0, 1]]
    turned.to_csv(tmp_path / "named.csv")
    turned.to_csv(tmp_path / "bare.csv", index=False)
    for source in (*tmp_path.iterdir(), turned, true.iloc[::-1], true.values.tolist()):
        np.testing.assert_allclose(afdask.read_scores(table, source)["zscore_correlation"], true, atol=1e-12)
    for source, message in [
        (None, "cannot be estimated.*--correlation"),
        (np.eye(2), "a row for each of the 3 phenotypes"),
        (2 * np.eye(3), "no correlation matrix"),
        (equal_correlations(-0.9), "no correlation matrix"),
        (true.replace(0, np.nan), "no correlation matrix"),
        (true[["a", "b"]], 'no column for "c"'),
    ]:
        with pytest.raises(InputError, match=message):
            afdask.read_scores(table, source)
    with pytest.raises(InputError, match="must be the number of samples"):
        afdask.read_scores(table, true, samples=-4)
