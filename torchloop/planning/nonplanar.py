"""Planarity tests, and what to do when one fails: name an obstruction, or keep a planar subgraph."""

from bisect import bisect_left

import networkx as nx

from torchloop.planning.faces import Link, Rotation, closes_cycle

# Links handed to the planarity test while growing a subgraph: a few seconds' worth.
_TEST_BUDGET = 200_000


def planar_rotation(links: list[Link]) -> Rotation | None:
    is_planar, embedding = nx.check_planarity(nx.Graph(links))
    return embedding.get_data() if is_planar else None


def obstruction_links(links: list[Link], count: int = 3) -> list[Link]:
    """A few links of one Kuratowski subgraph.

    The last link of the shortest non-planar prefix is in every obstruction of that prefix. Finding it by
    bisection takes log E tests, where networkx's full counterexample takes E.
    """
    needed: list[Link] = []
    while len(needed) < count:
        graph = nx.Graph(links + needed)
        distance = nx.single_source_shortest_path_length(graph, (needed or links)[0][0])
        links = sorted(links, key=lambda link: max(distance.get(node, len(graph)) for node in link))

        def is_obstructed(length: int, links: list[Link] = links) -> bool:
            return not nx.is_planar(nx.Graph(needed + links[:length]))

        bound = 16
        while bound < len(links) and not is_obstructed(bound):
            bound *= 4
        length = bisect_left(range(min(bound, len(links))), True, key=is_obstructed)
        needed.append(links[length - 1])
        links = links[: length - 1]
    return needed


def planar_subgraph(links: list[Link]) -> Rotation:
    """A large planar spanning subgraph that favours links on short loops, since those weigh most.

    Runs of links are accepted whole or bisected. Once the budget of tests is spent, a link is kept only if
    it fits inside a face of the embedding found so far.
    """
    graph = nx.Graph(links)
    around = {node: set(graph[node]) for node in graph}

    def short_loops(link: Link) -> tuple[int, int]:
        first, second = sorted(link, key=lambda node: len(around[node]))
        squares = sum(len(around[other] & around[second]) - 1 for other in around[first] - {second})
        return min(len(around[first] & around[second]), 2), min(squares, 2)

    ranked = sorted(links, key=short_loops, reverse=True)
    is_spare = dict(zip(ranked, closes_cycle(ranked), strict=True))
    kept = [link for link in ranked if not is_spare[link]]
    rotation = planar_rotation(kept)
    assert rotation is not None  # a forest
    runs, budget = [list(filter(is_spare.get, ranked))], _TEST_BUDGET
    while runs and budget > 0:
        run = runs.pop()
        budget -= len(kept) + len(run)
        if (grown := planar_rotation(kept + run)) is not None:
            kept, rotation = kept + run, grown
        elif len(run) > 1:
            runs += [run[len(run) // 2 :], run[: len(run) // 2]]
    for run in reversed(runs):
        for link in run:
            _insert_in_a_face(rotation, *link)
    return rotation


def _insert_in_a_face(rotation: Rotation, first: int, second: int) -> None:
    if len(rotation[first]) > len(rotation[second]):
        first, second = second, first
    for position, start in enumerate(rotation[first]):
        before, node = first, start
        while True:
            after = rotation[node].index(before) + 1
            if node == second:
                rotation[first].insert(position, second)
                rotation[second].insert(after, first)
                return
            before, node = node, rotation[node][after % len(rotation[node])]
            if (before, node) == (first, start):
                break
