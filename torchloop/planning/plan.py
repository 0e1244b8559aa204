"""The public handle on a topology."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch

from torchloop.errors import TorchloopError, require_choice
from torchloop.planning.embedding import find_surface
from torchloop.planning.graphs import Scopes, is_embedding, read_embedding, read_graph, read_sizes
from torchloop.planning.labels import hashable, plain
from torchloop.planning.layout import Layout
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.planning.structure import Structure
from torchloop.support.caching import planned

# Version 2 adds ``num_states``. A binary plan is still stored as version 1, which every release can read.
FORMAT_VERSION = 2


class Plan:
    """One topology, shared by any number of instances. Immutable.

    Args:
        graph: a networkx graph, whose nodes are the variables and whose edges (or arcs) are the factors, in
            the graph's own order; or a sequence or array of integer scopes of any arity. A
            ``networkx.PlanarEmbedding`` gives each edge once, and is the default ``embedding``.
        num_variables: with scopes, how many variables there are. By default, the largest index plus one.
        num_states: how many states the variables have: one number, a sequence with one for each variable, or
            a mapping from the graph's nodes.
        embedding: each node's neighbours in cyclic order, for a pairwise graph on a surface of low genus.
            Planar graphs need none, nor as a rule do those that fit on a torus.
        nonplanar: what Pfaffian methods do without an embedding: ``"raise"``, or correct on a planar
            spanning ``"subgraph"`` only.

    The embedding, orientation and elimination order are worked out when first needed, and kept.

    Examples:
        >>> import torchloop
        >>> plan = torchloop.Plan([(0, 1), (1, 2, 3)])
        >>> plan.num_variables, plan.num_factors, plan.is_planar
        (4, 2, True)
    """

    scopes: Scopes
    layout: Layout
    structure: Structure

    def __init__(
        self,
        graph: Any,
        *,
        num_variables: int | None = None,
        num_states: Any = 2,
        embedding: Any = None,
        nonplanar: str = "raise",
    ) -> None:
        require_choice("nonplanar", nonplanar, ("raise", "subgraph"))
        labels, scopes = read_graph(graph, num_variables)
        layout = Layout(len(labels), scopes, read_sizes(num_states, labels))
        embedding = graph if embedding is None and is_embedding(graph) else embedding
        rotation = None if embedding is None else read_embedding(embedding, labels, layout.canonical)
        self._assemble(labels, layout, rotation, nonplanar)

    def _assemble(self, labels: Any, layout: Layout, rotation: Any, nonplanar: str) -> None:
        structure = Structure(
            len(labels),
            layout.canonical,
            rotation=rotation,
            nonplanar=nonplanar,
            labels=labels,
            sizes=layout.sizes,
        )
        self.__dict__.update(scopes=layout.scopes, layout=layout, structure=structure)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Plan is immutable, so `{name}` cannot be set; build a new Plan.")

    @cached_property
    def variables(self) -> tuple[Hashable, ...]:
        """The variables' labels, in the order of ``fields`` and ``log_unary``."""
        return tuple(self.structure.labels)

    @cached_property
    def factors(self) -> tuple[tuple[Hashable, ...], ...]:
        """Each factor's variables by label, in the order of ``couplings`` and ``log_tables``."""
        return tuple(tuple(self.variables[index] for index in scope) for scope in self.scopes)

    @property
    def num_variables(self) -> int:
        return self.structure.num_variables

    @cached_property
    def num_states(self) -> tuple[int, ...]:
        """Each variable's number of states."""
        return tuple(self.structure.sizes)

    @property
    def max_states(self) -> int:
        """K, the last dimension of ``log_unary``, of a Potts model's ``fields`` and of ``probabilities``."""
        return self.structure.max_states

    @planned
    def with_states(self, num_states: int) -> "Plan":
        """The same topology with this many states for every variable."""
        plan, structure = Plan.__new__(Plan), self.structure
        layout = Layout(self.num_variables, self.scopes, read_sizes(num_states, structure.labels))
        plan._assemble(structure.labels, layout, structure.rotation, structure.nonplanar)
        return plan

    @property
    def num_factors(self) -> int:
        return len(self.scopes)

    @property
    def num_messages(self) -> int:
        """The last dimension of ``Result.messages`` and of ``start``."""
        return self.structure.num_messages

    @property
    def is_embeddable(self) -> bool:
        """Whether Pfaffians cover the whole graph: it is planar, a torus, or has an ``embedding``."""
        return find_surface(self.structure) is not None

    @property
    def is_planar(self) -> bool:
        """Whether the graph is embedded in the plane."""
        surface = find_surface(self.structure)
        return surface is not None and surface.genus == 0

    def __repr__(self) -> str:
        sizes = f"{self.num_variables:,} variables, {self.num_factors:,} factors"
        if not self.structure.is_binary:
            return (
                f"Plan({sizes}, {'' if len({*self.num_states}) == 1 else 'up to '}{self.max_states} states)"
            )
        message_bytes = 8 * self.num_messages
        try:
            matrix = skew_matrix(self.structure) if self.is_embeddable else None
        except TorchloopError as refusal:
            return f"Plan({sizes}; no Pfaffian: {refusal})"
        if matrix is None:
            return f"Plan({sizes}, not planar; memory per instance: {message_bytes:,} bytes of messages)"
        fronts, terms = matrix.fronts, len(matrix.coefficients)
        shape = "planar" if terms == 1 else f"genus {terms.bit_length() // 2}, {terms} Pfaffians"
        return (
            f"Plan({sizes}, {shape}\n"
            f"     Pfaffian: {fronts.num_rows:,} rows in {len(fronts):,} fronts of up to {fronts.max_size}\n"
            f"     per instance: {4 * matrix.total_updates:,} flops; memory {message_bytes:,} bytes of "
            f"messages and {8 * fronts.stack_layout[1]:,} of fronts)"
        )

    def state_dict(self) -> dict[str, Any]:
        """The plan as versioned plain data. Derived index maps are not stored."""
        structure = self.structure
        rotation = structure.rotation
        return {
            "format_version": 1 if structure.is_binary else FORMAT_VERSION,
            "num_variables": self.num_variables,
            "labels": None if isinstance(structure.labels, range) else plain(list(structure.labels)),
            "scopes": [list(scope) for scope in self.scopes],
            "embedding": None if rotation is None else [list(rotation[index]) for index in sorted(rotation)],
            "nonplanar": structure.nonplanar,
        } | ({} if structure.is_binary else {"num_states": list(structure.sizes)})

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> "Plan":
        plan = cls.__new__(cls)
        plan.__setstate__(state)
        return plan

    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict()

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        version = state.get("format_version")
        if version not in (1, FORMAT_VERSION):
            raise TorchloopError(
                f"`state` has format_version {version!r}; expected 1 or {FORMAT_VERSION}. Pass what "
                "Plan.state_dict() returned, and upgrade torchloop if a newer release wrote it."
            )
        indices, scopes = read_graph(state["scopes"], state["num_variables"])
        layout = Layout(len(indices), scopes, read_sizes(state.get("num_states", 2), indices))
        embedding = state["embedding"]
        rotation = None if embedding is None else read_embedding(embedding, indices, layout.canonical)
        labels = indices if state["labels"] is None else hashable(state["labels"])
        self._assemble(labels, layout, rotation, state["nonplanar"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Plan":
        return self


def labelled_plan(labels: Sequence[Hashable], scopes: Any, nonplanar: str, num_states: Any = 2) -> Plan:
    """A plan whose ``scopes`` hold positions in ``labels``."""
    require_choice("nonplanar", nonplanar, ("raise", "subgraph"))
    state = {"num_variables": len(labels), "labels": list(labels), "scopes": scopes, "embedding": None}
    return Plan.from_state_dict(
        {**state, "format_version": FORMAT_VERSION, "nonplanar": nonplanar, "num_states": num_states}
    )


torch.serialization.add_safe_globals([Plan])
