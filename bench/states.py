"""Samples, best states and observables beside their peers: ``python -m bench.states``.

Needs the ``peers`` extra. Everything runs on one thread, and peers get the same repeats, in turns.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.sparse import csc_matrix, csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

import torchloop
from bench.measure import Report, best_time, first, in_turns, instances
from torchloop import Ising, most_likely
from torchloop.generators import grid
from torchloop.methods.search.plan import dual

DRAWS = 1000


def single(model: Ising) -> Ising:
    return Ising(model.plan, model.couplings[0], model.fields[0])


def sampling(report: Report, repeats: int) -> None:
    import dimod
    from dwave.samplers import TreeDecompositionSampler

    model = single(instances(grid(16), 1))
    biases = dict(zip(model.plan.scopes, (-model.couplings).tolist(), strict=True))
    problem = dimod.BQM(dict(enumerate((-model.fields).tolist())), biases, 0.0, "SPIN")

    def peer(**options):
        return TreeDecompositionSampler().sample(
            problem, num_reads=DRAWS, beta=1.0, marginals=False, **options
        )

    runs = {
        "Auto()": lambda: torchloop.sample(model, DRAWS),
        "BoundaryMPS(4)": lambda: torchloop.sample(model, DRAWS, torchloop.BoundaryMPS(4)),
        "Exact()": lambda: torchloop.sample(model, DRAWS, torchloop.Exact()),
        "dwave-samplers, its own order": peer,
        "dwave-samplers, given the row order": lambda: peer(elimination_order=list(range(256))),
    }
    seconds = {name: found[0] for name, found in in_turns(runs, repeats).items()}
    for name, taken in seconds.items():
        report.row(f"{DRAWS} draws of 16x16, {name}: {1e3 * taken:.1f} ms", name=name, seconds=taken)
    for name in list(runs)[-2:]:
        report.target(f"speed-up over {name}", seconds[name] / seconds["Auto()"], least=100)
    cold = torchloop.sample(
        instances(grid(32), 16, beta=2), DRAWS, generator=torch.Generator().manual_seed(0)
    )
    least = (cold.effective_size * cold.ok).min().item() / DRAWS
    report.target("least effective size, in %, of 16 32x32 grids at beta 2", 100 * least, least=99)


def bare_matching(model: Ising) -> list[float]:
    """Each instance's best score, for a dual that is already known."""
    from pymatching import Matching

    faces, scores = dual(model.plan.structure), []
    columns = np.ones(faces.faces.size, np.uint8), faces.faces.ravel(), 2 * np.arange(len(faces.edges) + 1)
    incidence = csc_matrix(columns)
    for couplings in model.couplings.numpy():
        sizes = np.abs(couplings)
        matching = Matching.from_check_matrix(incidence, sizes, merge_strategy="smallest-weight")
        scores.append(sizes.sum() - 2 * sizes @ matching.decode(incidence @ (couplings < 0) % 2))
    return scores


def bare_cut(model: Ising) -> list[np.ndarray]:
    """Each instance's source side, for capacities rounded once."""
    count, edges, sides = model.plan.num_variables, model.plan.structure.edges, []
    for couplings, fields in zip(model.couplings.numpy(), model.fields.numpy(), strict=True):
        tails = np.concatenate([*edges.T, np.where(fields > 0, count, np.arange(count))])
        heads = np.concatenate([*edges.T[::-1], np.where(fields > 0, np.arange(count), count + 1)])
        capacities = np.abs(np.concatenate([couplings, couplings, fields]))
        whole = (capacities * 2**29 / capacities.max()).astype(np.int32)
        graph = csr_array((whole, (tails, heads)), shape=(count + 2, count + 2))
        left = graph - maximum_flow(graph, count, count + 1).flow
        sides.append(breadth_first_order(left > 0, count, return_predecessors=False))
    return sides


def proofs(report: Report, repeats: int) -> None:
    glasses, magnets = instances(grid(40), 32, theta=0.0), instances(grid(256), 2, theta=0.5)
    cases = {
        "40x40 Gaussian glasses, PyMatching": (glasses, bare_matching),
        "40x40 +-J glasses, PyMatching": (Ising(glasses.plan, glasses.couplings.sign()), bare_matching),
        "256x256 attractive grids, SciPy": (
            Ising(magnets.plan, magnets.couplings.abs(), magnets.fields),
            bare_cut,
        ),
    }
    for name, (model, bare) in cases.items():
        timed = in_turns({"ours": partial(most_likely, model), "bare": partial(bare, model)}, repeats)
        (ours, found), (theirs, _) = timed["ours"], timed["bare"]
        report.row(f"{name}: {1e3 * ours / len(found.ok):.1f} ms each", name=name, seconds=ours)
        report.target("  share that is optimal", found.optimal.double().mean().item(), least=1)
        report.target("  time over the bare library's", ours / theirs, most=3)


def beams(report: Report, count: int) -> None:
    gaussian = instances(grid(16), count)
    cases = {"Gaussian": gaussian, "+-J": Ising(gaussian.plan, gaussian.couplings.sign(), gaussian.fields)}
    for name, model in cases.items():
        most_likely(first(model, 8), route="beam")
        seconds, found = best_time(partial(most_likely, model, route="beam"), 1, warm_up=False)
        hits = (found.score >= most_likely(model, route="elimination").score - 1e-9).double().mean().item()
        report.row(
            f"beam, {count} 16x16 {name} glasses in fields: {1e3 * seconds / count:.1f} ms each",
            seconds=seconds,
        )
        report.target("  share, in %, at elimination's optimum", 100 * hits, least=99)


def searches(report: Report, count: int) -> None:
    """The default call on periodic glasses, beside the integer program's proofs and plain annealing."""
    for name, theta in {"without fields": 0.0, "in fields": 0.3}.items():
        model, found = instances(grid(16, periodic=True), count, theta=theta), {}
        for route in ("integer_program", "auto", "annealing"):
            most_likely(first(model, 1), route=route)
            seconds, found[route] = best_time(partial(most_likely, model, route=route), 1, warm_up=False)
            proven = found["integer_program"]
            hits = (proven.optimal & (found[route].score >= proven.score - 1e-9)).double().mean().item()
            report.row(
                f"{count} 16x16 tori {name}, route {route}: {1e3 * seconds / count:.0f} ms each, "
                f"{hits:.0%} at the proven optimum",
                seconds=seconds,
            )
            if route == "auto":
                report.target("  share, in %, at the proven optimum", 100 * hits, least=98)


def ground_energy(report: Report) -> None:
    """ln Z is convex in 1 / T, so its slope just beyond 1 / T = 10 is at least the mean score there."""
    plan = grid(64, periodic=True)
    couplings = torch.randn(plan.num_factors, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    seconds, found = best_time(partial(most_likely, Ising(plan, couplings)), 1, warm_up=False)
    report.row(f"64x64 torus: energy {-found.score:.3f} in {seconds:.1f} s", seconds=seconds)
    betas = torch.tensor([[10.0], [10.01]], dtype=torch.float64)
    log_z = torchloop.log_partition(Ising(plan, betas * couplings), max_error=1e-6, on_failure="raise").log_z
    thermal = (log_z.diff() / betas.flatten().diff()).item()
    report.target("  its distance below the thermal energy at T = 0.1", found.score.item() - thermal, least=0)


def thermodynamics(report: Report) -> None:
    """The truth is the gradient of the Pfaffian's ln Z, and central differences of that."""
    plan, temperatures, step = grid(64), torch.tensor([1.0, 1.8, 2.1, 2.269, 2.4, 3.0, 5.0]).double(), 1e-5
    model = Ising(plan, torch.ones(plan.num_factors).double() / temperatures[:, None])
    seconds, found = best_time(partial(torchloop.observables, model), 1, warm_up=False)
    scales = torch.tensor([1 - step, 1, 1 + step], dtype=torch.float64)[:, None, None]
    couplings = (scales * model.couplings).requires_grad_()
    torchloop.log_partition(Ising(plan, couplings)).log_z.sum().backward()
    below, mean, above = (couplings.grad * model.couplings).sum(-1)
    susceptibility = (found.magnetization_variance / temperatures / plan.num_variables).where(found.ok, 0.0)
    for temperature, value in zip(temperatures.tolist(), susceptibility.tolist(), strict=True):
        report.row(f"64x64 at T = {temperature:g}: susceptibility {value:.6g}", susceptibility=value)
    report.row(f"all of them: {seconds:.0f} s", seconds=seconds)
    report.target("relative error of the energy", (found.energy / -mean - 1).abs().max().item(), most=1e-9)
    heat = found.energy_variance * 2 * step / (above - below)
    report.target("relative error of the specific heat", (heat - 1).abs().max().item(), most=1e-6)
    report.target("least susceptibility", susceptibility.min().item(), least=1e-9)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ("sampling", "proofs", "beams", "searches", "ground_energy", "thermodynamics")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--glasses", type=int, default=500, help="of each kind, for the beam search")
    parser.add_argument("--tori", type=int, default=100, help="of each kind, for the local search")
    parser.add_argument("--json", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    report = Report()
    runs = {
        "sampling": partial(sampling, report, options.repeats),
        "proofs": partial(proofs, report, options.repeats),
        "beams": partial(beams, report, options.glasses),
        "searches": partial(searches, report, options.tori),
        "ground_energy": partial(ground_energy, report),
        "thermodynamics": partial(thermodynamics, report),
    }
    for name in options.only:
        runs[name]()
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
