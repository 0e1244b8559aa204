"""Reading the ``graph`` and ``embedding`` arguments of a plan, and graphs from networkx's files."""

import io
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from torchloop.errors import TooLargeError, TorchloopError, require_count
from torchloop.support.limits import MAX_ARITY, MAX_STATES, MAX_VARIABLES

Scopes = tuple[tuple[int, ...], ...]


def read_graph(graph: Any, num_variables: int | None) -> tuple[Sequence[Hashable], Scopes]:
    """The variables' labels, and each factor's scope as positions among them."""
    if num_variables is not None:
        num_variables = require_count("num_variables", num_variables)
    if isinstance(graph, nx.Graph):
        labels = tuple(graph.nodes)
        if num_variables not in (None, len(labels)):
            raise TorchloopError(
                f"`num_variables` is {num_variables} but `graph` has {len(labels)} nodes; "
                "leave it out, and add isolated variables to the graph as nodes."
            )
        position = {label: index for index, label in enumerate(labels)}
        return labels, tuple((position[first], position[second]) for first, second, _ in factor_edges(graph))
    scopes = _integer_scopes(graph)
    count = max((max(scope) + 1 for scope in scopes if scope), default=0)
    count = count if num_variables is None else num_variables
    if count > MAX_VARIABLES:
        raise TooLargeError(
            f"`graph` has {count:,} variables; the limit is {MAX_VARIABLES:,}. Number them from 0 "
            "without gaps, or pass a networkx graph, whose labels may be anything."
        )
    for factor, scope in enumerate(scopes):
        if len(scope) > MAX_ARITY:
            raise TooLargeError(
                f"`graph[{factor}]` has {len(scope)} variables; the limit is {MAX_ARITY}. Each row of "
                "`graph` is one scope, so transpose an edge array of shape [2, E], or split the factor."
            )
        if scope and not 0 <= min(scope) <= max(scope) < count:
            raise TorchloopError(
                f"`graph[{factor}]` is {scope}; expected variable indices from 0 to {count - 1}. "
                "Number the variables from 0, or raise `num_variables`."
            )
    return range(count), scopes


def read_sizes(num_states: Any, labels: Sequence[Hashable]) -> list[int] | None:
    """Each variable's number of states, or None if all have two."""
    given = num_states.tolist() if hasattr(num_states, "tolist") else num_states
    if isinstance(given, Mapping):
        given = [given.get(label) for label in labels]
    if not isinstance(given, Sequence):
        sizes = [require_count("num_states", given, 1)] * len(labels)
    elif len(given) == len(labels):
        sizes = [
            require_count(f"num_states[{label!r}]", size, 1)
            for label, size in zip(labels, given, strict=True)
        ]
    else:
        raise TorchloopError(
            f"`num_states` has {len(given)} entries; expected one number, or one for each of the "
            f"{len(labels)} variables. With scopes, `num_variables` counts those that no factor names."
        )
    if max(sizes, default=0) > MAX_STATES:
        raise TooLargeError(
            f"`num_states` reaches {max(sizes):,}; the limit is {MAX_STATES:,}. Merge some states."
        )
    return None if set(sizes) <= {2} else sizes


def is_embedding(graph: Any) -> bool:
    return isinstance(graph, nx.PlanarEmbedding)


def factor_edges(graph: Any) -> Iterable[tuple[Hashable, Hashable, Mapping[str, Any]]]:
    """Ends and attributes of each edge or arc. An embedding holds an edge as two arcs, which count once."""
    if not is_embedding(graph):
        return graph.edges(data=True)
    position = {label: index for index, label in enumerate(graph)}
    return [
        (first, second, graph.get_edge_data(second, first, {}) | data)
        for first, second, data in graph.edges(data=True)
        if position[first] < position[second]
    ]


def _integer_scopes(graph: Any) -> Scopes:
    rows = graph.tolist() if hasattr(graph, "tolist") else graph
    row = rows
    try:
        scopes = []
        for row in rows:
            scopes.append(tuple(map(operator.index, row)))
    except TypeError:
        raise TorchloopError(
            f"`graph` is a {type(graph).__name__} holding {row!r:.60}; expected a networkx graph or a "
            "sequence of integer scopes such as [(0, 1), (1, 2)]. For other labels, pass a graph."
        ) from None
    return tuple(scopes)


def read_embedding(
    embedding: Any, labels: Sequence[Hashable], scopes: Sequence[tuple[int, ...]]
) -> dict[int, list[int]]:
    """Each variable's neighbours in cyclic order, checked against the canonical ``scopes``."""
    if is_embedding(embedding):
        embedding = embedding.get_data()
    if isinstance(embedding, list | tuple) and len(embedding) == len(labels):
        embedding = dict(zip(labels, embedding, strict=True))
    if not isinstance(embedding, Mapping):
        raise TorchloopError(
            f"`embedding` is a {type(embedding).__name__}; expected a networkx.PlanarEmbedding or a mapping "
            "from each node to its neighbours in cyclic order."
        )
    if any(len(scope) > 2 for scope in scopes):
        raise TorchloopError(
            "`embedding` was given with factors of three or more variables; it describes pairwise graphs "
            "only. Leave it out, and a planar embedding is found."
        )
    expected: list[list[int]] = [[] for _ in labels]
    for first, second in scopes:
        expected[first].append(second)
        expected[second].append(first)
    position = {label: index for index, label in enumerate(labels)}
    rotation = {}
    for index, label in enumerate(labels):
        given = list(embedding.get(label, ()))
        rotation[index] = [position.get(other, -1) for other in given if other != label]
        if sorted(rotation[index]) != sorted(expected[index]):
            raise TorchloopError(
                f"`embedding[{label!r}]` is {given}; expected each of "
                f"{[labels[other] for other in expected[index]]} once, in cyclic order."
            )
    return rotation


def load_graph(kind: str, text: str) -> tuple[dict[Hashable, Any], list[tuple[Hashable, Hashable, Any]]]:
    """The nodes and edges of a GraphML, GEXF, GML or Pajek document, each with its attributes."""
    if kind == "GML":
        graph = nx.parse_gml(text, label="label" if "label" in text else "id")
    elif kind == "Pajek":
        graph = nx.parse_pajek(text)
    else:
        graph = (nx.read_graphml if kind == "GraphML" else nx.read_gexf)(io.StringIO(text.lstrip()))
    on_nodes, on_edges = (graph.graph.get(f"{owner}_default", {}) for owner in ("node", "edge"))
    nodes = {node: on_nodes | data for node, data in graph.nodes(data=True)}
    return nodes, [(first, second, on_edges | data) for first, second, data in graph.edges(data=True)]


def read_forney(graph: Any) -> tuple[list[Hashable], list[tuple[int, ...]], int]:
    """A Forney graph's nodes, each node's edges as positions in ``graph.edges``, and the number of edges."""
    if not isinstance(graph, nx.Graph) or graph.is_directed() or nx.number_of_selfloops(graph):
        raise TorchloopError(
            f"`graph` is {graph!s:.60}; expected an undirected networkx graph without self-loops, "
            "whose nodes are factors and whose edges are variables."
        )
    keys = {"keys": True} if graph.is_multigraph() else {}
    position = {}
    for index, (first, second, *key) in enumerate(graph.edges(**keys)):
        position[first, second, *key] = position[second, first, *key] = index
    scopes = [tuple(position[edge] for edge in graph.edges([node], **keys)) for node in graph]
    return list(graph), scopes, graph.number_of_edges()
