"""`torchloop compile`: fill the kernel cache by running one job of each kind."""

import re
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

import torchloop
from torchloop import BP, BoundaryMPS, FactorGraph, Ising, LoopSeries, Pfaffian, PfaffianPairs, Plan
from torchloop.errors import TorchloopError
from torchloop.generators import grid, random_ising
from torchloop.kernels import cache
from torchloop.kernels.dispatch import select_engine
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.sparse.adaptive import EXPANSION_BITS, PRECISIONS
from torchloop.sparse.extended import eliminate_extended

# On a grid of this side, a batch and a single instance get kernels of their own.
_SIDE, _BATCHES = 33, (8, 1)
_UNROLLING_BATCH = 256
_ERROR_RATES = 1e-1, 1e-3, 1e-6  # the decoder takes more digits as they fall


def jobs(device: torch.device, dtype: torch.dtype) -> Iterator[tuple[str, list[Callable[[], object]]]]:
    options: Any = {"engine": "fused", "dtype": dtype, "on_failure": "ignore"}
    generator, plan, small = torch.Generator().manual_seed(0), grid(_SIDE), grid(4)

    def ising(plan: Plan, batch: int) -> Ising:
        return random_ising(plan, batch, beta=0.5, generator=generator).to(device, dtype)

    def tables(batch: int) -> FactorGraph:
        entries = torch.rand(batch, plan.layout.num_entries, generator=generator)
        entries[:, 0] = -torch.inf  # without a zero they would become couplings
        return FactorGraph.from_flat(plan, entries, torch.zeros(plan.num_variables, 2)).to(device, dtype)

    def marginals(models: list[Any], *methods: torchloop.Method) -> list[Callable[[], object]]:
        return [
            partial(torchloop.marginals, model, method, **options) for model in models for method in methods
        ]

    def dense(kind: torch.dtype, size: int) -> None:
        upper = torch.ones(size, size, dtype=kind, device=device).triu(1).requires_grad_()
        torchloop.slogpf(upper - upper.T, engine="fused").logabspf.backward()

    spins, with_zeros = [ising(plan, batch) for batch in _BATCHES], [*map(tables, _BATCHES)]
    yield "BP and the Pfaffian", marginals(spins, Pfaffian(), BP("newton"))
    yield "tables", marginals(with_zeros, Pfaffian())
    extended = partial(eliminate_extended, skew_matrix(small.structure), np.ones((1, small.num_factors)))
    precisions = PRECISIONS[: len(EXPANSION_BITS) + 1]  # one kernel serves all the later ones
    yield "higher precision", [partial(extended, bits, True) for bits in precisions]
    odd_torus = Ising(grid(5, periodic=True), [-20.0] * 50).to(device, dtype)
    yield "cold tori", marginals([odd_torus], Pfaffian())
    yield "boundaries", marginals(spins + with_zeros, BoundaryMPS(4))
    if device.type == "cpu":
        yield "low bonds", marginals([ising(plan, _UNROLLING_BATCH)], *map(BoundaryMPS, (2, 3, 4)))
    else:
        yield "high bonds", marginals([ising(grid(12), 1)], *map(BoundaryMPS, (8, 16, 32)))
    yield "pairs", [partial(torchloop.log_partition, model, PfaffianPairs(), **options) for model in spins]
    yield "loops", marginals([ising(small, 1)], LoopSeries(max_length=4))
    yield "samples", [partial(torchloop.sample, ising(small, 1), 16, BoundaryMPS(4), **options)]
    yield "best states", [partial(torchloop.most_likely, ising(small, 1), route="beam", **options)]
    kinds = dict.fromkeys((torch.float32, dtype)) if device.type == "cpu" else [dtype]
    sizes = (2, 8) if device.type == "cpu" else (8, 16, 32, 64)
    both = [each for kind in kinds for each in (kind, kind.to_complex())]
    yield "dense Pfaffians", [partial(dense, kind, size) for kind in both for size in sizes]
    if find_spec("stim"):
        yield "decoding", [partial(_decode, chance) for chance in _ERROR_RATES]


def _decode(chance: float) -> None:
    import stim

    noise = {"before_round_data_depolarization": chance, "before_measure_flip_probability": chance}
    circuit = stim.Circuit.generated("repetition_code:memory", distance=5, rounds=5, **noise)
    decoder = torchloop.qec.Decoder(circuit.detector_error_model())
    shots = np.random.default_rng(0).random((16, decoder.num_detectors)) < 0.2
    chances = torch.tensor(decoder.probabilities, requires_grad=True)
    decoder.decode_batch(shots)
    decoder.log_odds(shots)
    decoder.log_likelihood(shots, probabilities=chances).sum().backward()


def compile_kernels(name: str) -> int:
    if not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise TorchloopError(f"--device is {name!r}; expected cpu, cuda or cuda:N, as no other has kernels.")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise TorchloopError(f"--device is {name}, which PyTorch does not see; try --device cpu.")
    try:
        select_engine("fused", device)
    except ImportError as reason:
        raise TorchloopError(str(reason)) from None
    folder = cache.folder()
    try:
        cache.write(folder / "probe", b"")
        (folder / "probe").unlink(missing_ok=True)
    except OSError as reason:
        raise TorchloopError(
            f"{folder} cannot be written ({reason}); set NUMBA_CACHE_DIR to a folder that can."
        ) from None
    for dtype in (torch.float64,) if device.type == "cpu" else (torch.float64, torch.float32):
        for label, calls in jobs(device, dtype):
            began = time.perf_counter()
            for call in calls:
                call()
            seconds = time.perf_counter() - began
            print(f"{label}, {str(dtype).removeprefix('torch.')}: {seconds:.0f} s", flush=True)
    others = "" if device.type == "cpu" else ", and the GPU's in Triton's cache"
    print(f"The CPU's kernels are in {folder}{others}.")
    return 0
