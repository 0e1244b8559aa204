"""The maximum-likelihood decoder against PyMatching, on the same shots and one thread.

python -m bench.decoding [--json FILE] [--shots N] [DISTANCE ...]

Both get bit-packed shots in one call. An error bar is one standard deviation of the paired difference.
"""

import argparse
import math
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pymatching
import stim
import torch

from bench.measure import Report, in_turns
from torchloop.qec import Decoder, sums

LOW_NOISE = 0.001
PACKED = {"bit_packed_shots": True, "bit_packed_predictions": True}


def repetition(distance: int, p: float) -> stim.Circuit:
    """As many rounds as the distance, with p on all four of stim's channels."""
    return stim.Circuit.generated(
        "repetition_code:memory",
        distance=distance,
        rounds=distance,
        after_clifford_depolarization=p,
        before_round_data_depolarization=p,
        before_measure_flip_probability=p,
        after_reset_flip_probability=p,
    )


def surface(distance: int, p: float) -> stim.Circuit:
    """Bit flips of chance p: two thirds of the depolarising noise, whose other third goes unseen."""
    return stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=distance, rounds=1, before_round_data_depolarization=1.5 * p
    )


def timed_shots(circuit: stim.Circuit) -> int:
    return max(1000, min(20_000, 1_000_000 // circuit.num_detectors))


def race(circuit: stim.Circuit, count: int) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """Microseconds a shot, and each decoder's mistakes."""
    dem = circuit.detector_error_model(decompose_errors=True)
    shots, flips = circuit.compile_detector_sampler(seed=0).sample(
        count, bit_packed=True, separate_observables=True
    )
    decoders = {"torchloop": Decoder(dem), "PyMatching": pymatching.Matching.from_detector_error_model(dem)}
    runs = {name: partial(decoder.decode_batch, **PACKED) for name, decoder in decoders.items()}
    wrong = {name: (run(shots) != flips).any(1) for name, run in runs.items()}
    runs["log_odds"] = partial(decoders["torchloop"].log_odds, bit_packed_shots=True)
    timed = shots[: timed_shots(circuit)]
    times = in_turns({name: partial(run, timed) for name, run in runs.items()}, 3)
    return {name: 1e6 * seconds / len(timed) for name, (seconds, _) in times.items()}, wrong


def answers(decoder: Decoder, shots: np.ndarray) -> list[np.ndarray]:
    """Each shot's odds, likelihood, gradient, and Hessian times a vector of ones."""
    priors = torch.tensor(decoder.probabilities).repeat(len(shots), 1).requires_grad_()
    likelihood = decoder.log_likelihood(shots, probabilities=priors)
    (gradient,) = torch.autograd.grad(likelihood.sum(), priors, create_graph=True)
    (curvature,) = torch.autograd.grad(gradient.sum(), priors)
    return [decoder.log_odds(shots), *(own.detach().numpy() for own in (likelihood, gradient, curvature))]


def worst_error(prior: stim.Circuit, source: stim.Circuit, count: int) -> float:
    """Against the same sums in 199 bits; a derivative's is relative, as in docs/decoding.md."""
    decoder = Decoder(prior.detector_error_model(decompose_errors=True))
    shots = source.compile_detector_sampler(seed=1).sample(count)
    found = answers(decoder, shots)
    with patch.object(sums, "COMPILED_BITS", (199,)):
        wide = answers(decoder, shots)
    size = 1 + np.abs(wide[2])
    scales = 1, 1, size, np.abs(wide[3]) + size * size.max(1, keepdims=True)
    return np.max([(np.abs(a - b) / scale).max() for a, b, scale in zip(found, wide, scales, strict=True)])


def compare(report: Report, code: str, distance: int, count: int) -> None:
    circuit, p = {"repetition": (repetition, 0.05), "surface": (surface, 0.1)}[code]
    name = f"{code} {distance}"
    times, wrong = race(circuit(distance, p), count)
    quiet = circuit(distance, LOW_NOISE)
    cold = race(quiet, min(count, timed_shots(quiet)))[0]
    gain = wrong["PyMatching"].astype(float) - wrong["torchloop"]
    bar = gain.std() / math.sqrt(count)
    rates = {own: mistakes.mean() for own, mistakes in wrong.items()}
    report.row(
        f"       {name}, p = {p}: logical errors {rates['torchloop']:.2%}, "
        f"PyMatching {rates['PyMatching']:.2%}, difference {gain.mean():.2%} ± {bar:.2%}",
        name=name,
        rates=rates,
        error_bar=bar,
    )
    for noise, own in ((p, times), (LOW_NOISE, cold)):
        listed = ", ".join(f"{run} {microseconds:.3g}" for run, microseconds in own.items())
        report.row(f"       {name}, p = {noise}: µs a shot: {listed}", name=name, p=noise, microseconds=own)
    report.target(f"{name}: fewer logical errors, in error bars", gain.mean() / (bar or 1), least=3)
    if distance in (9, 13):
        report.target(f"{name}: time over PyMatching's", times["torchloop"] / times["PyMatching"], most=5)
    slowdown = max(cold[run] / times[run] for run in ("torchloop", "log_odds"))
    report.target(f"{name}: time at p = {LOW_NOISE} over that near threshold", slowdown, most=3)
    if distance <= 13:
        noises = (
            (p, p),
            (LOW_NOISE, LOW_NOISE),
            (LOW_NOISE, p),
        )  # the last has shots far noisier than the prior
        errors = [worst_error(*(circuit(distance, own) for own in two), 32) for two in noises]
        report.target(f"{name}: worst error of a value or derivative", float(np.max(errors)), most=1e-9)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.decoding", description=__doc__.splitlines()[0])
    parser.add_argument("distances", type=int, nargs="*", default=[9, 13, 25], metavar="DISTANCE")
    parser.add_argument("--shots", type=int, default=40_000, metavar="N", help="for the logical errors")
    parser.add_argument("--json", type=Path, metavar="FILE")
    torch.set_num_threads(1)
    options, report = parser.parse_args(), Report()
    for code in ("repetition", "surface"):
        for distance in options.distances:
            compare(report, code, distance, options.shots)
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
