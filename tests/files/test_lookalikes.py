"""A file with two readings gets a message that names both, and a plain edge list gets none."""

import json
import math
import unicodedata

import numpy as np
import pytest

from torchloop.files import FileError

from .samples import parsed, save, weights

TRIANGLE = math.log(2 * math.exp(1.5) + 6 * math.exp(-0.5))
MATRIX = ",a,b,c\na,0,0.5,0.5\nb,0.5,0,0.5\nc,0.5,0.5,0\n"


@pytest.mark.parametrize(
    "text",
    [
        "Report,,,\n,,,\n" + MATRIX,
        "sep=,\n" + MATRIX,
        "sep=;\r\nReport 2024\r\n" + MATRIX.replace(",", ";").replace(".", ","),
        "Couplings\n2024-01-31\n,by Ann,,\n" + MATRIX,
        "Report\n" + MATRIX.replace(",", "\t"),
        "node" + MATRIX,
        "Report\n" + MATRIX.replace("a", "0").replace("b", "1").replace("c", "2"),
        "\tc\ta\tb\nc\t0\t0.5\t0.5\na\t0.5\t0\t0.5\nb\t0.5\t0.5\t0\n",
        "sep=,\na,b,0.5\nb,c,0.5\nc,a,0.5\n",
    ],
)
def test_a_matrix_may_stand_below_titles(tmp_path, text):
    assert math.log(sum(weights(save(tmp_path, "m.csv", text)))) == pytest.approx(TRIANGLE)


@pytest.mark.parametrize(
    ("text", "other"),
    [
        ("0 1 1\n1 0 1\n1 1 0\n", "matrix"),
        ("0,2,3\n2,0,1\n3,1,0\n", "matrix"),
        ("0 1 2\n0 0 3\n0 0 0\n", "matrix"),
        ("1 1 0\n1 1 2\n0 2 1\n", "matrix"),
        ("0,0,1\n1,1,2\n2,2,0\n", "index"),
        ("0,1,2\n1,2,3\n2,3,4\n3,4,1\n", "index"),
        ("0;5;7\n1;7;9\n", "index"),
    ],
)
def test_rows_that_are_likely_something_else_are_refused_until_declared(tmp_path, text, other):
    with pytest.raises(FileError, match=rf"could be .*{other}.* or .*edges `i j J`"):
        parsed(save(tmp_path, "m.csv", text))
    separator = next(mark for mark in ",; " if mark in text)
    expected = weights(save(tmp_path, "headed.csv", separator.join("ijJ") + "\n" + text))
    assert weights(tmp_path / "m.csv", format="edges") == weights(save(tmp_path, "m.edges", text)) == expected


def test_the_header_that_the_message_suggests_gives_the_other_reading(tmp_path):
    path = save(tmp_path, "m.csv", ",source,target\n0,0,1\n1,1,2\n2,2,0\n")
    assert math.log(sum(weights(path, beta=0.5))) == pytest.approx(TRIANGLE)


@pytest.mark.parametrize(
    "text", ["0 0.5 0.5\n0.5 0 0.5\n0.5 0.5 0\n", "0 -1 1\n-1 0 1\n1 1 0\n", "0,1,0,1\n1,0,1,0\n" * 2]
)
def test_a_bare_matrix_is_named_as_one(tmp_path, text):
    with pytest.raises(FileError, match="matrix without labels, and no list of edges"):
        parsed(save(tmp_path, "m.txt", text))


@pytest.mark.parametrize(
    ("text", "doubts"),
    [
        ("0 1 1\n1 2 1\n2 0 1\n", 0),
        ("0,1,5\n1,2,5\n2,0,5\n", 0),
        ("0,1,1\n1,2,-1\n2,3,1\n3,0,1\n", 0),
        ("0 1 1\n0 0 2\n1 1 3\n", 0),
        ("0,1,3\n1,2,7\n2,3,5\n3,0,2\n", 1),
        ("1 2 3\n4 5 6\n7 8 9\n", 1),
    ],
)
def test_likely_edges_are_read_with_a_notice_at_most(tmp_path, text, doubts):
    contents = parsed(save(tmp_path, "m.csv", text))
    assert sum("was read as edges, but could be" in notice for notice in contents.notices) == doubts
    total = sum(array.sum() for array in contents.arrays.values())
    assert total == np.array(text.replace(",", " ").split(), float)[2::3].sum()


@pytest.mark.parametrize(("end", "said"), [("b", None), ("x", "'x'\", which `nodes` lacks")])
def test_an_edge_to_an_unlisted_node_gets_a_notice(tmp_path, end, said):
    graph = {"nodes": [{"id": "a"}, {"id": "b"}], "links": [{"source": "a", "target": end, "weight": 1}]}
    notices = parsed(save(tmp_path, "m.json", json.dumps(graph))).notices
    assert said in notices[0] if said else notices == []


@pytest.mark.parametrize(
    "twins",
    [
        ("Paris", "paris"),
        ("é", unicodedata.normalize("NFD", "é")),
        ("\u212b", "\xc5"),
        ("ß", "SS"),
        ("an", "an\0"),
    ],
)
def test_names_that_look_alike_get_a_notice(tmp_path, twins):
    edges = [{"source": name, "target": "x", "weight": 0.5} for name in twins]
    rows = "".join(f"{name} x 0.5\n" for name in twins)
    for path in (save(tmp_path, "m.txt", rows), save(tmp_path, "m.json", json.dumps(edges))):
        contents = parsed(path)
        assert len(contents.topology.labels) == 3
        assert ["differ only in case" in notice for notice in contents.notices] == [True]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (MATRIX.replace(",a,b,c", ",A,B,C"), "row 'a' in the place of the column 'A'"),
        (MATRIX.replace(",a,b,c", ",b,a,c"), "row 'a' in the place of the column 'b'"),
        (MATRIX + "Total,1,1,1\n", "row 'Total'"),
        (MATRIX.replace(",c\n", ",c,Remarks\n"), "column 'Remarks'"),
    ],
)
def test_a_matrix_whose_labels_disagree_is_named_as_one(tmp_path, text, said):
    with pytest.raises(FileError, match=f"looks like a matrix.*{said}"):
        parsed(save(tmp_path, "m.csv", text))
