"""From parsed arrays to plans and models: where files meet torch."""

import numpy as np
import torch

from torchloop.errors import TorchloopError
from torchloop.files.contents import Topology
from torchloop.models import FactorGraph, Ising, Potts
from torchloop.models.base import widest_dtype
from torchloop.planning.plan import Plan, labelled_plan

NONPLANAR_NOTICE = (
    "the graph is neither planar nor a torus, so the Pfaffian methods correct BP on a planar subgraph only; "
    "BP, Exact and LoopSeries use all of it"
)


def require_device(device: torch.device | str) -> torch.device:
    try:
        return torch.device(device)
    except (RuntimeError, TypeError):
        raise TorchloopError(f"`device` is {device!r}; expected one such as 'cpu' or 'cuda:0'") from None


def build_plan(topology: Topology) -> Plan:
    """A plan that falls back on a planar subgraph where it must. Nothing is embedded until asked for."""
    if topology.names is not None:
        return labelled_plan(topology.names, topology.scopes(), "subgraph")
    return Plan(
        topology.scopes(),
        num_variables=len(topology.labels),
        num_states=topology.num_states,
        nonplanar="subgraph",
    )


def build_model(
    plan: Plan,
    arrays: dict[str, np.ndarray],
    batch_shape: tuple[int, ...],
    device: torch.device | str = "cpu",
    dtype: torch.dtype | None = None,
) -> Ising | Potts | FactorGraph:
    """`arrays` is what `Contents.rows` gives, with one row per instance of `batch_shape`."""
    tensors = {
        name: torch.from_numpy(rows).reshape(*batch_shape, rows.shape[1]) for name, rows in arrays.items()
    }
    evidence = tensors.pop("evidence", None)  # checked on the host, where that costs no wait
    tensors = {name: tensor.to(dtype or widest_dtype(device)).to(device) for name, tensor in tensors.items()}
    for name in tensors.keys() & {"label_fields", "compatibility", "log_unary"}:
        tensors[name] = tensors[name].unflatten(-1, (-1, plan.max_states))
    model: Ising | Potts | FactorGraph
    if "label_fields" in tensors:
        model = Potts(plan, tensors["couplings"], tensors["label_fields"], tensors.get("compatibility"))
    elif "couplings" in tensors:
        model = Ising(plan, tensors["couplings"], tensors.get("fields"))
    else:
        model = FactorGraph.from_flat(plan, tensors["log_tables"], tensors.get("log_unary"))
    return model if evidence is None else model.condition(evidence)
