"""Where a pairwise model with many states, its messages and its halves lie in the kernel's memory."""

from typing import NamedTuple

import numpy as np

from torchloop.methods.boundary.cpu.labels.halves import DENSE, IDENTITY, POTTS, U
from torchloop.methods.boundary.cpu.labels.steps import ROOMS
from torchloop.methods.boundary.cpu.wiring import Allotter, Wiring, records, wiring
from torchloop.methods.boundary.label_gauge import sweeps
from torchloop.methods.boundary.plans.drawing import Drawing
from torchloop.methods.boundary.plans.shapes import Shapes
from torchloop.methods.boundary.plans.spine import Network
from torchloop.potentials import LabelTables, Potentials, PottsPotentials
from torchloop.support.caching import planned


class Layout(NamedTuple):
    """Places in the kernel's memory, after those of the passes, and what the gauge needs to know."""

    fields: int  # The gradient takes the place of these two.
    weights: int
    unary: int
    totals: int
    beliefs: int
    messages: int
    spare: int
    identity: int  # a half
    states: int
    max_degree: int
    sweeps: int
    is_potts: int


def covers(potentials: Potentials, drawing: Drawing) -> bool:
    structure = potentials.structure
    is_potts = isinstance(potentials, PottsPotentials) and min(structure.sizes) == structure.max_states > 1
    is_pairwise = structure.is_pairwise and structure.num_legs > 0 and not drawing.merger
    return is_pairwise and (is_potts or isinstance(potentials, LabelTables))


@planned
def label_wiring(shapes: Shapes, plan: Network, is_potts: bool) -> tuple[Wiring, Layout, np.ndarray]:
    """The passes' wiring with each gate's halves added to its step, the layout, and each edge's record."""
    structure, (at, steps, overlaps) = plan.structure, wiring(shapes, False)
    most, room, allot = structure.max_states, structure.max_states * shapes.bond**2, Allotter(at.end)
    (rows, columns), (first, second) = np.array(structure.sizes)[structure.edges].T, most * structure.edges.T
    fields, weights = allot([structure.num_fields])[0], allot(np.where(is_potts, 1, rows * columns))
    for_gauge = allot([*[structure.num_fields] * 3, structure.num_messages, 3 * most, U + 2 * most]).tolist()
    rooms, work = allot([ROOMS * room, most + max(room, most**2 * shapes.bond)])
    second_sizes = U + 2 * rows if is_potts else rows * columns + 1 + rows + columns
    halves = allot(np.column_stack([U + 2 * rows, second_sizes]).ravel())
    edges = records(
        first=first, second=second, rows=rows, columns=columns, weights=weights,
        first_half=halves[::2], second_half=halves[1::2],
    )  # fmt: skip
    layout = Layout._make(
        map(
            int,
            [fields, weights[0], *for_gauge, most, structure.max_degree, sweeps(plan.spine.span), is_potts],
        )
    )
    # The identity's u and v serve as a column of ones, and as the weights of a gate that has none.
    ones, unused = layout.identity + U, np.full_like(weights, -1)
    by_leg = {
        "half": np.append(halves, [layout.identity, ones]),
        "kind": np.append(np.tile([POTTS, POTTS if is_potts else DENSE], len(edges)), [IDENTITY, DENSE]),
        "slope": np.append(np.column_stack([unused, weights]), [-1, -1]),
    }
    recipes = {
        f"{side}_{name}": values[legs]
        for side, legs in zip(("leg", "wide", "narrow"), plan.halves, strict=True)
        for name, values in by_leg.items()
    }
    recipes["states"] = plan.states
    recipes["weights"] = np.where(
        plan.weighted < structure.num_variables, fields + most * plan.weighted, ones
    )
    recipe_of_step = np.cumsum(plan.spine.gated) - 1
    added = {name: values[recipe_of_step] for name, values in recipes.items()}
    shared = {"ones": ones, "rooms": rooms, "room": room, "work": work}
    steps = np.stack(
        [records(**{name: own[name] for name in own.dtype.names}, **added, **shared) for own in steps]
    )
    return Wiring(at._replace(end=allot.end), steps, overlaps), layout, edges
