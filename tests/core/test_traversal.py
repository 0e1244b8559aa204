"""Searches and faces agree with networkx and with Euler's formula."""

import networkx as nx
import pytest

from torchloop.planning.faces import Faces, genus, half_edges, links_of, spanning_forest
from torchloop.planning.nonplanar import planar_rotation
from torchloop.support.traversal import BreadthFirst, adjacency_of, two_core


@pytest.mark.parametrize("seed", range(5))
def test_searches_and_the_two_core_are_those_of_networkx(seed):
    graph = nx.gnm_random_graph(40, 42, seed)
    search = BreadthFirst([list(graph[node]) for node in graph])
    trees = search.forest()
    assert list(map(set, trees)) == list(nx.connected_components(graph))
    for root, *rest in trees:
        assert [(search.parent[node], node) for node in rest] == list(nx.bfs_edges(graph, root))
        assert {node: search.depth[node] for node in (root, *rest)} == nx.shortest_path_length(graph, root)
    adjacency, root = adjacency_of(graph.edges), max(trees, key=len)[0]
    assert set(BreadthFirst(adjacency).tree(root, 2)) == set(nx.ego_graph(graph, root, 2))
    assert nx.utils.graphs_equal(nx.Graph(two_core(adjacency)), nx.k_core(graph, 2))


def test_a_grids_faces_are_its_squares_and_its_rim():
    rotation = planar_rotation(list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4)).edges))
    faces = Faces(half_edges(rotation, links_of(rotation)))
    assert sorted(map(len, faces.walks)) == [4] * 6 + [10] and genus(rotation) == 0
    rim = max(range(7), key=lambda face: len(faces.walks[face]))
    trees, to_parent = spanning_forest(faces.walks, faces.face, [rim])
    assert len(trees[0]) == 7 and [faces.face[end ^ 1] for end in to_parent.values()] == [rim] * 6


def test_k5_lies_on_a_torus():
    assert genus({node: [(node + step) % 5 for step in (1, 2, 4, 3)] for node in range(5)}) == 1
