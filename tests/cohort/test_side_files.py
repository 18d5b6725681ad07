"""Gene sets and tables of gene names."""

import gzip

import pandas as pd
import pytest

from afdask import AfdaskWarning, InputError
from afdask.cohort.genes.gmt import read_gene_sets
from afdask.cohort.genes.symbols import gene_symbols, read_gene_names
from afdask.factors.controls import read_controls
from afdask.modules.pathways.gene_sets import match_genes

GMT = "Réponse\tR-1\tTP53\tMDM2\tTP53\t\t\n\nb, c\t\tEGFR,1.0\n"
PROBES = ["p1", "p2", "p3", "p2#2"]
SYMBOLS = {"p1": "Mast2", "p2": "Trp53", "p2#2": "Trp53"}


@pytest.mark.parametrize(
    "content",
    [
        GMT,
        GMT.replace("\n", "\r\n").encode("utf-8-sig"),
        GMT.encode("utf-16"),
        GMT.encode("cp1252"),
        gzip.compress(GMT.encode()),
        GMT.replace("b, c", '"b, c"'),
    ],
)
def test_gene_sets_however_saved(content, file):
    assert read_gene_sets(file(content)) == {"Réponse": ["TP53", "MDM2"], "b, c": ["EGFR"]}


def test_repeated_set_names(file, caplog):
    assert read_gene_sets(file("a\t\tX\tY\na\t\tY\tX\na\t\tZ\n")) == {"a": ["X", "Y"], "a#2": ["Z"]}
    assert "set names are repeated" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [("", "no gene sets"), ("a\tX\nb\tY\n", "no gene sets"), (GMT + "c,d,X\n", "line 4.*no tabs")],
)
def test_what_is_not_gmt(content, message, file):
    with pytest.raises(InputError, match=message):
        read_gene_sets(file(content))


@pytest.mark.parametrize(("reader", "advice"), [(read_gene_sets, "GMT file"), (read_controls, "one gene on each line")])
def test_a_list_of_genes_must_be_text(reader, advice, file, samples, tmp_path):
    for path, fault in ((tmp_path, "is a folder"), (file(samples.to_parquet()), "is not a text file")):
        with pytest.raises(InputError, match=f"{fault}.*{advice}"):
            reader(path)


@pytest.mark.parametrize(
    "content",
    [
        "probe,symbol\np1,Mast2\np2,Trp53\np3,\np4,Actb\n",
        "p1\tMast2\np2\tTrp53\np3\tNA\n",
        '"","Gene Title","Gene Symbol","ID"\n"1","kinase","Mast2","p1"\n"2","","Trp53","p2"\n"3","","---","p3"\n',
        "name;entrez;probe\nMast2;17776;P1\nTrp53;22059;P2\n",
    ],
)
def test_gene_names_from_files(content, file):
    assert read_gene_names(file(content), PROBES) == SYMBOLS


def test_gene_names_from_objects():
    mapping = {"p1": "Mast2", "p2": "Trp53", "p3": None}
    series = pd.Series(mapping)
    for source in (mapping, series, series.to_frame(), series.reset_index()):
        assert read_gene_names(source, PROBES) == SYMBOLS


def test_several_symbols_for_one_probe(file):
    with pytest.warns(AfdaskWarning, match='several symbols for "p1"'):
        assert read_gene_names(file("id,symbol\np1,A\np1,B\n"), PROBES) == {"p1": "A"}


@pytest.mark.parametrize(
    ("content", "message"),
    [("id,symbol\nq1,A\n", "no column that names the genes"), ("id,one,two\np1,A,B\n", 'Name that column "symbol"')],
)
def test_unusable_tables_of_names(content, message, file):
    with pytest.raises(InputError, match=message):
        read_gene_names(file(content), PROBES)


def test_a_gmt_file_without_descriptions(file):
    assert read_gene_sets(file("a\tTP53\tMDM2\nb\tEGFR\tKRAS\n"), ["tp53", "Egfr"]) == {
        "a": ["TP53", "MDM2"],
        "b": ["EGFR", "KRAS"],
    }
    for first, second in (("na", "na"), ("R-HSA-1", "R-HSA-2"), ("2", "2"), ("http://a.org/1", "of b"), ("a", "b")):
        content = f"a\t{first}\tTP53\t2\nb\t{second}\tEGFR\tA\n"
        assert read_gene_sets(file(content), ["NA", "B"]) == {"a": ["TP53", "2"], "b": ["EGFR", "A"]}


@pytest.mark.parametrize(
    ("genes", "annotations", "members"),
    [
        (["ENSG00000141510.17", "ENSG00000146648.2_PAR_Y", "AC01.1"], {}, ["ENSG00000141510", "ENSG00000146648.9"]),
        (["TP53|7157", "EGFR|1956", "?|1"], {}, ["TP53", "egfr"]),
        (["P1", "P2", "P3"], {"Protein.Names": ["a", "b", "c"], "Genes": ["TP53;TP63", "EGFR", ""]}, ["TP53", "EGFR"]),
        (["P1", "P2", "P3"], {"Description": ["TP53", "EGFR", "KRAS"]}, ["TP53", "EGFR"]),
        (["P1", "P2", "P3"], {"gene_name": ["TP53", "EGFR", "KRAS"]}, ["P1", "P2"]),
        (["ENSG00000141510.3_TP53", "ENSG00000146648|EGFR", "ENSG00000000001"], {}, ["TP53", "EGFR"]),
        (["TP53_ENSG00000141510", "gene-EGFR", "ENSG00000000001"], {}, ["TP53", "EGFR"]),
        (["P04637-2", "P00533;Q00001", "P01116"], {}, ["P04637", "P00533"]),
        (["ENSG00000141510_at", "gene:ENSG00000146648", "X"], {}, ["ENSG00000141510", "ENSG00000146648"]),
        (["P1", "P2", "P3"], {"V2": ["TP53 /// TP63", "EGFR", "KRAS"]}, ["TP53", "EGFR"]),
        (["TP53 (7157)", "EGFR (1956)", "KRAS (3845)"], {}, ["TP53", "EGFR"]),
        (["P1", "P2", "P3"], {"T: Gene names": ["TP53", "EGFR", "KRAS"]}, ["TP53", "EGFR"]),
        (["P1", "P2", "P3"], {"feature_name": ["TP53", "EGFR", "KRAS"]}, ["TP53", "EGFR"]),
        (["AC01.1", "EGFR", "AC01.2"], {}, ["AC01.1", "EGFR"]),
    ],
)
def test_genes_go_by_the_names_that_the_sets_use(genes, annotations, members, read, expression):
    cohort = read(expression[:3].set_axis(genes).assign(**annotations))
    symbols, (found,) = match_genes(cohort, {"set": members}, None, 1, 9)
    assert list(found.universe[symbols.of_gene]) == [True, True, False]


def test_prose_is_no_symbol(read, expression):
    for description in ("na", "a gene", [f"protein number {at}" for at in range(9)]):
        assert gene_symbols(read(expression.assign(Description=description))) == {}


def test_gene_names_match_without_versions():
    assert read_gene_names({"ENSG00000141510": "TP53"}, ["ENSG00000141510.17"]) == {"ENSG00000141510.17": "TP53"}
