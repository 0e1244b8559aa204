"""Each solver in its best form, ready to be timed. What can be done once is done here, off the clock."""

import importlib.util
import json
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import torchloop
from bench.measure import Pairwise, best_tile, best_time, first, tiles
from bench.peers import batched_mps, transfer_matrix

SWEEPS = 50


class Skipped(Exception):
    pass


class Entrant(NamedTuple):
    count: int  # how many of the first instances it solves
    run: Callable[[], Any]  # gives their ln Z


def ours(model: Pairwise, method: torchloop.Method, engine: str = "auto") -> Entrant:
    return Entrant(
        len(model.fields),
        lambda: torchloop.log_partition(model, method, engine=engine, on_failure="raise").log_z,
    )


def torch_bp(model: Pairwise, form: Callable[..., torch.Tensor]) -> Entrant:
    edges = torch.tensor(model.plan.scopes, device=model.fields.device)
    return _tiled(model, lambda part: form(edges, part.couplings, part.fields, SWEEPS))


def pgmax_seconds(model: Pairwise, python: Path, repeats: int) -> float:
    """Per instance. PGMax has a process of its own, and so takes no turns."""
    if not python.exists():
        raise Skipped("not installed: run `make peers`, or pass --pgmax-python")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "instances.npz"
        np.savez(path, edges=model.plan.scopes, couplings=model.couplings.cpu(), fields=model.fields.cpu())
        command = [python, Path(__file__).parent / "pgmax_worker.py", path, str(SWEEPS), str(repeats)]
        answer = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    # A Potts model often has several fixed points, so only the same schedule is sure to agree.
    expected = torchloop.marginals(
        first(model, 1), torchloop.BP("parallel", sweeps=SWEEPS), on_failure="ignore"
    )
    if np.abs(expected.probabilities[0].cpu().numpy() - answer["marginals"]).max() > 0.05:
        raise RuntimeError("PGMax's marginals are not BP's, so it was given another model")
    return answer["seconds"]


def numpy_transfer(model: torchloop.Ising, side: int) -> Entrant:
    return _on_threads(model, partial(transfer_matrix.log_z, side))


def numpy_mps(model: torchloop.Ising, side: int, bond: int) -> Entrant:
    return _on_threads(model, partial(batched_mps.log_z, side, bond=bond))


def quimb_mps(model: torchloop.Ising, side: int, bond: int) -> Entrant:
    if importlib.util.find_spec("quimb") is None:
        raise Skipped("not installed: run `make peers`")
    from bench.peers import boundary_mps

    edges, *parameters = _arrays(model)
    networks = [boundary_mps.build(side, edges, *row) for row in zip(*parameters, strict=True)]
    return Entrant(len(networks), lambda: [boundary_mps.contract(network, bond) for network in networks])


def _tiled(model: Pairwise, solve: Callable[[Pairwise], torch.Tensor]) -> Entrant:
    parts = tiles(model, best_tile(solve, model))
    return Entrant(len(model.fields), lambda: torch.cat([solve(part) for part in parts]))


def _on_threads(model: torchloop.Ising, solve: Callable[..., np.ndarray]) -> Entrant:
    """NumPy uses one core, so the batch is split between our number of threads if that is quicker."""

    def run(threads: int) -> np.ndarray:
        parts = tiles(model, -(-len(model.fields) // threads))
        with ThreadPoolExecutor(threads) as pool:
            return np.concatenate(list(pool.map(lambda part: solve(*_arrays(part)), parts)))

    runs = [partial(run, threads) for threads in {1, torch.get_num_threads()}]
    return Entrant(len(model.fields), min(runs, key=lambda run: best_time(run, 1, warm_up=False)[0]))


def _arrays(model: torchloop.Ising) -> tuple[np.ndarray, ...]:
    return np.array(model.plan.scopes), model.couplings.cpu().numpy(), model.fields.cpu().numpy()
