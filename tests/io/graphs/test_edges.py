import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxsketch as js

# A triangle with a tail, on the ids 3, 10, 42 and 700.
ADJACENCY = [[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]]
PAIRS = [(3, 10), (42, 10), (3, 42), (42, 700), (700, 700)]


def listing(pattern, pairs=PAIRS):
    return "".join(pattern.format(*pair) + "\n" for pair in pairs)


SAME = {
    "snap.txt": "# Nodes: 4 Edges: 5\r\n# FromNodeId\tToNodeId\r\n" + listing("{}\t{}\r"),
    "bare.txt": listing("{} {}"),
    "both.txt": listing("{0} {1}\n{1} {0}\n{0} {1}"),
    "stray-space.txt": listing("{}\t{}") * 100 + "3 10\n",
    "comments.txt": listing("{} {}  # seen\n\n% and more"),
    "savetxt.txt": listing("{:.18e} {:.18e}"),
    "networkx.edgelist": listing("{} {} {{}}"),
    "titled.txt": "Who knows whom\n\n" + listing("{}\t{}"),
    "edges.csv": listing("{};{};"),
    "quoted.csv": ('"Source","Target"\n' + listing('"{}","{}"')).encode("utf-16"),
    "gephi.csv": "Type,Target,Source\n" + listing("Undirected,{},{}"),
    "pandas.csv": ",src,dst\n" + listing("9,{},{}"),
}


@pytest.mark.parametrize("name", SAME)
def test_saved_forms_give_the_same_graph(write, name):
    content = SAME[name] if isinstance(SAME[name], bytes) else SAME[name].encode()
    graph = js.io.read_graph(write(content, name))
    assert graph.nodes.tolist() == [3, 10, 42, 700]
    assert_array_equal(graph.adjacency.toarray(), ADJACENCY)
    assert_array_equal(js.io.read_matrix(write(gzip.compress(content), name + ".gz")).toarray(), ADJACENCY)


@settings(max_examples=200)
@given(
    data=st.data(),
    ids=st.lists(st.integers(0, 20) | st.integers(0, 10**22), min_size=1, max_size=8),
    directed=st.booleans(),
    self_loops=st.booleans(),
    delimiter=st.sampled_from(" \t,;"),
)
def test_graph_is_the_set_of_listed_pairs(write, data, ids, directed, self_loops, delimiter):
    pairs = data.draw(st.lists(st.tuples(st.sampled_from(ids), st.sampled_from(ids)), min_size=1))
    path = write(listing("{}" + delimiter + "{}", pairs))
    adjacency, nodes = js.io.read_graph(path, directed=directed, self_loops=self_loops)
    edges = {(a, b) for a, b in pairs if self_loops or a != b}
    edges |= set() if directed else {(b, a) for a, b in edges}
    expected = sorted({node for pair in pairs for node in pair})
    assert nodes.tolist() == expected
    assert_array_equal(adjacency.toarray(), [[(a, b) in edges for b in expected] for a in expected])


@pytest.mark.parametrize(
    ("pairs", "nodes"),
    [([(1, 4)], [1, 2, 3, 4]), ([(0, 2)], [0, 1, 2, 3]), ([(7, 90)], [7, 90, -1, -1]), ([], [-1] * 4)],
)
def test_declared_nodes_may_be_isolated(write, pairs, nodes):
    path = write(f"# Nodes: 4 Edges: {len(pairs)}\n" + listing("{}\t{}", pairs), "roads.tsv")
    graph = js.io.read_graph(path)
    assert graph.nodes.tolist() == nodes
    assert js.io.read_matrix(path).shape == (4, 4)
    assert [(nodes[i], nodes[j]) for i, j in np.argwhere(np.triu(graph.adjacency.toarray()))] == pairs


def test_fewer_edges_than_declared(write):
    with pytest.warns(js.io.FileWarning, match="line 1: 9 edges declared, but only 5 listed"):
        graph = js.io.read_graph(write("# Nodes: 4 Edges: 9\n" + listing("{} {}")))
    assert_array_equal(graph.adjacency.toarray(), ADJACENCY)


def test_a_third_column_is_a_weight_only_on_request(write, refusal):
    path = write("source;target;time;weight\n1;2;900;0,5\n2;1;901;0,5\n2;3;902;-2\n")
    refusal(path, 2, "weighted=True or weighted=False")
    assert_array_equal(js.io.read_matrix(path, weighted=True).toarray()[1], [0.5, 0, -2])
    assert_array_equal(js.io.read_matrix(path, weighted=False).toarray()[1], [1, 0, 1])
    assert_array_equal(js.io.read_graph(path).adjacency.toarray()[1], [1, 0, 1])


def test_two_weights_for_one_edge(write, refusal):
    path = write("1 2 0.5\n\n2 1 4\n", "data.txt")
    refusal(path, 3, "weight 4.0, but also 0.5", "directed=True", read=js.io.read_graph, weighted=True)
    graph = js.io.read_graph(path, weighted=True, directed=True)
    assert_array_equal(graph.adjacency.toarray(), [[0, 0.5], [4, 0]])


@pytest.mark.parametrize(
    ("bad", "phrase"),
    [
        ("7", "2 values, not 1"),
        ("7 8 9 10", "2 values, not 4"),
        ("7 x8", "'x8' is not a node id"),
        ("7 -8", "'-8' is not a node id"),
        ("7 8.5", "'8.5' is not a node id"),
        ("7 1.23457E+14", "written in full"),
    ],
)
@pytest.mark.parametrize("before", [0, 3, 300_000])
def test_a_broken_line_is_found_at_any_depth(write, refusal, bad, phrase, before):
    path = write("# FromNodeId ToNodeId\n" + "1 2\n" * before + f"{bad}\n" + "2 3\n" * 3, "data.txt")
    refusal(path, before + 2, phrase, read=js.io.read_graph)


def test_a_matrix_gives_the_graph_of_its_nonzeros(write, refusal):
    path = write(",a,b,c,d\na,5,2,0,0\nb,0,0,-1,0\nc,3,0,0,0\nd,0,0,9,0\n")
    assert_array_equal(js.io.read_graph(path).adjacency.toarray(), ADJACENCY)
    triangle = js.io.read_graph(write("0 1 1\n1 0 1\n1 1 0\n")).adjacency
    assert_array_equal(triangle.toarray(), 1 - np.eye(3))
    refusal(write("0 1 1\n1 0 1\n"), None, "must be square", read=js.io.read_graph)


def test_three_lines_of_three_may_be_either(write, refusal):
    path = write("0 1 5\n1 2 5\n2 7 5\n")
    refusal(path, 1, "format='table' or format='edges'", read=js.io.read_graph)
    assert js.io.read_graph(path, format="edges").nodes.tolist() == [0, 1, 2, 7]
    assert js.io.read_graph(path, format="table").nodes.tolist() == [0, 1, 2]


def test_two_columns_in_a_csv_file_are_a_table_unless_said_otherwise(write):
    path = write(listing("{},{}"))
    assert_array_equal(js.io.read_matrix(path), PAIRS)
    assert_array_equal(js.io.read_matrix(path, format="edges").toarray(), ADJACENCY)


def test_the_sides_of_a_bipartite_file_have_nodes_of_their_own(write):
    adjacency, nodes = js.io.read_graph(write("% bip unweighted\n1 2\n2 3\n3 1\n", "out.crime"))
    assert nodes.tolist() == [1, 2, 3, 1, 2, 3]
    assert np.argwhere(np.triu(adjacency.toarray())).tolist() == [[0, 4], [1, 5], [2, 3]]
    sized = write("% bip unweighted\n% 2 3 2\n1 1 \n2 1 \n", "out.crime")
    assert js.io.read_graph(sized).nodes.tolist() == [1, 2, 3, 1, 2]
    assert np.argwhere(np.triu(js.io.read_matrix(sized).toarray())).tolist() == [[0, 3], [1, 3]]


@pytest.mark.parametrize(("kind", "size"), [("sym", 50), ("asym", 50), ("bip", 100)])
def test_a_line_of_sizes_shows_a_file_that_is_cut_short(write, kind, size):
    with pytest.warns(js.io.FileWarning, match="line 2: 100 edges declared, but only 3 listed"):
        graph = js.io.read_graph(write(f"% {kind} unweighted\r\n% 100 50 50\r\n1 2\r\n2 3\r\n3 1\r\n"))
    assert graph.adjacency.shape == (size, size)


NAMES = [("Ann", "bob"), ("Çy", "bob"), ("Ann", "Çy"), ("Çy", "ünal")]
NAMED = {
    "bare.txt": listing("{} {}", NAMES),
    "bare.csv": listing("{}, {}", NAMES).encode("cp1252"),
    "header.csv": "Who knows whom\nSource;Target;Type\n" + listing("{};{};friend", NAMES),
    "weights.tsv": "# made in 2024\nperson\tfriend\tyears\n" + listing("{}\t{}\t1.5", NAMES),
    "pandas.csv": ",a,b\n" + listing('0,"{}","{}"', NAMES),
    "networkx.txt": listing("{} {} {{'weight': 1, 'kind': 'x'}}", NAMES),
}


@pytest.mark.parametrize("name", NAMED)
def test_nodes_may_have_names(write, name):
    adjacency, nodes = js.io.read_graph(write(NAMED[name], name))
    assert nodes.tolist() == ["Ann", "bob", "Çy", "ünal"]
    assert_array_equal(adjacency.toarray(), ADJACENCY)


def test_named_edges_have_directions_and_weights(write):
    path = write("from,to,weight\nNew York,Boston,2.5\nBoston,7,4\nBoston,New York,1\n")
    adjacency, nodes = js.io.read_graph(path, directed=True, weighted=True)
    assert nodes.tolist() == ["7", "Boston", "New York"]
    assert_array_equal(adjacency.toarray(), [[0, 0, 0], [4, 0, 1], [0, 2.5, 0]])


@pytest.mark.parametrize(
    ("content", "line", "phrase"),
    [
        ("1 2\n2 NaN\n3 1\n", 2, "'NaN' is not a node id"),
        ("1 2\n2 3\nn/a 1\n", 3, "'n/a' is not a node id"),
        ("1 2\n2 3\nann bob\n", 3, "'ann' is not a node id"),
        ("a,b\n,c\nc,a\n", 2, "name in column 1 is missing"),
        ("a b\nNew York c\nc a\nb c\n", 2, "2 values, not 3"),
        ("a likes b\nb likes c\n", 2, "not clear which cells are the ends"),
    ],
)
def test_what_is_no_name_is_refused(write, refusal, content, line, phrase):
    refusal(write(content), line, phrase, read=js.io.read_graph)


@pytest.mark.parametrize(
    ("content", "phrase"),
    [
        ("who,whom\na,b\nb,c\n", "names the columns"),
        ("a,b\nb,NA\n", "missing"),
        ("a,b\n#c,a\n", "comment"),
        ("a,b\nB,a\n", "may be one"),
    ],
)
def test_doubtful_names_come_with_a_warning(write, content, phrase):
    with pytest.warns(js.io.FileWarning, match=phrase):
        js.io.read_graph(write(content))
