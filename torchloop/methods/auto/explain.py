"""In words: the routes that a query would try on a structure, and why the others cannot serve."""

import math
from collections.abc import Sequence
from itertools import groupby

from torchloop.methods.auto.loop import RouteLoop
from torchloop.methods.route import Route
from torchloop.planning.structure import Structure


def explanation(loop: RouteLoop, offered: Sequence[Route], structure: Structure) -> str:
    """``offered`` are all the routes for the loop's query."""
    usable, request = loop.routes, loop.request
    tried, left_out = list[Route](), dict[str, list[Route]]()
    for route in (*usable, *(each for each in offered if each not in usable)):
        reason = route.any_obstacle(structure, request) or route.late_obstacle(structure, request)
        if route in usable and not reason:
            tried.append(route)
        else:
            left_out.setdefault(reason or f"{usable[-1].name} leaves nothing to improve", []).append(route)
    lines = [
        _aim(loop),
        "Each instance tries these routes in turn:" if tried else "No route serves this model.",
    ]
    for number, (_, run) in enumerate(groupby(tried, lambda route: route.description), 1):
        routes = list(run)
        lines.append(f"  {number}. {_names(routes)}: {routes[0].description}.")
    lines += ["These are not tried:"] * bool(left_out)
    lines += [f"  - {_names(routes)}: {reason}." for reason, routes in left_out.items()]
    return "\n".join(lines)


def _aim(loop: RouteLoop) -> str:
    if loop.request.query == "most_likely":
        return "The aim is a state that is proven best."
    flagged = "never flagged for it" if loop.tolerated == math.inf else f"flagged above {loop.tolerated:g}"
    return f"The aim is an error estimate of at most {loop.aim:g} nats, and an instance is {flagged}."


def _names(routes: Sequence[Route]) -> str:
    """Such as "Pfaffian; boundary (bond 4, bond 6)"."""
    variants = {route.name: [each.variant for each in routes if each.name == route.name] for route in routes}
    return "; ".join(f"{name} ({', '.join(each)})" if all(each) else name for name, each in variants.items())
