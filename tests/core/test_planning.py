import random

import networkx as nx
import numpy as np
import pytest
import torch

from torchloop import Plan
from torchloop.planning.nonplanar import planar_subgraph
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.support.indexing import IndexMap


def test_a_plan_keeps_the_graphs_order_and_labels_and_cannot_change():
    plan = Plan(nx.Graph([("b", (1, 2)), ((1, 2), frozenset("x"))]))
    assert plan.variables == ("b", (1, 2), frozenset("x"))
    assert plan.factors == (("b", (1, 2)), ((1, 2), frozenset("x")))
    with pytest.raises(AttributeError, match="immutable"):
        plan.factors = ()


def test_printing_a_plan_shows_its_cost():
    text = repr(Plan(nx.grid_2d_graph(16, 16)))
    assert all(part in text for part in ("256 variables", "480 factors", "flops", "bytes"))
    assert "not planar" in repr(Plan(nx.complete_graph(8)))


def test_a_grid_is_dissected_as_well_however_its_nodes_are_numbered():
    edges = list(nx.grid_2d_graph(32, 32).edges)
    random.Random(0).shuffle(edges)
    # Cutting along the axes takes 352,424 updates.
    assert skew_matrix(Plan(nx.Graph(edges)).structure).updates < 1.05 * 352_424


def test_hubs_cost_in_proportion_to_their_degree():
    for build in (nx.wheel_graph, lambda degree: nx.complete_bipartite_graph(2, degree)):
        small, large = (skew_matrix(Plan(build(degree)).structure).updates for degree in (200, 2000))
        assert large < 12 * small


@pytest.mark.parametrize("budget", [0, 10**6])
def test_a_planar_subgraph_spans_and_its_rotation_is_planar(budget, monkeypatch):
    monkeypatch.setattr("torchloop.planning.nonplanar._TEST_BUDGET", budget)
    graph = nx.gnm_random_graph(30, 120, seed=0)
    embedding = nx.PlanarEmbedding()
    embedding.set_data(planar_subgraph(list(graph.edges)))
    embedding.check_structure()
    kept = nx.Graph(embedding.edges)
    assert (
        len(kept) == 30
        and nx.is_connected(kept)
        and kept.size() > 40
        and all(map(graph.has_edge, *zip(*kept.edges, strict=True)))
    )


@pytest.mark.parametrize("dim", [0, -1])
def test_index_maps_sum_crowded_and_empty_bins(dim):
    index = np.random.default_rng(0).permutation([*[3] * 500, *range(5, 200)])
    items = torch.rand(len(index), len(index), dtype=torch.float64)
    expected = items.new_zeros((210, len(index)) if dim == 0 else (len(index), 210))
    torch.testing.assert_close(
        IndexMap(index, 210).sum(items, dim), expected.index_add(dim, torch.tensor(index), items)
    )
