"""The transition of the three-state Potts magnet on the square lattice, which lies at J = ln(1 + √3).

python docs/examples/potts_transition.py --picture potts.png

The left and right sides of a lattice are held at different labels, and then at the same one. The ratio of the
two partition functions tends to 1 in a large disordered magnet, and to 0 in a large ordered one. At the
transition it does not depend on the size, so that is where the curves of two sizes cross.
"""

import argparse
import math

import torch
from scipy.interpolate import CubicSpline

import torchloop
from torchloop.generators import grid

STATES = 3
CRITICAL = math.log(1 + math.sqrt(STATES))


def wall_cost(side, couplings):
    """ln Z with equal sides less ln Z with different ones, on ``side`` rows of ``side + 1`` variables."""
    plan, evidence = grid(side, side + 1), torch.full((2, 1, side, side + 1), -1)
    evidence[..., 0], evidence[0, ..., -1], evidence[1, ..., -1] = 0, 0, 1
    fields = couplings.new_zeros(plan.num_variables, STATES)
    model = torchloop.Potts(plan, couplings[:, None].expand(-1, plan.num_factors), fields)
    found = torchloop.log_partition(model.condition(evidence.flatten(2)), max_error=1e-3, on_failure="raise")
    return found.log_z[0] - found.log_z[1]


def draw(couplings, costs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    for side, values in costs.items():
        axes.plot(couplings, (-values).exp(), ".-", label=f"{side} × {side + 1}")
    axes.axvline(CRITICAL, color="0.7", linewidth=1, label="ln(1 + √3)")
    axes.set(xlabel="J", ylabel="Z with different sides / Z with equal sides")
    axes.legend()
    figure.savefig(path, dpi=110)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sides", type=int, nargs="+", default=[4, 8, 16], help="two or more, rising")
    parser.add_argument("--couplings", type=int, default=8)
    parser.add_argument("--picture")
    options = parser.parse_args(arguments)
    if len(options.sides) < 2:
        parser.error("--sides needs two sizes or more, since the transition is where their curves cross")

    couplings = torch.linspace(0.85, 1.15, options.couplings, dtype=torch.float64)
    costs = {side: wall_cost(side, couplings) for side in options.sides}
    gap = costs[options.sides[-1]] - costs[options.sides[-2]]
    (crossing,) = CubicSpline(couplings, gap).roots(extrapolate=False)
    print(f"The curves cross at J = {crossing:.4f}; ln(1 + √3) is {CRITICAL:.4f}.")
    if options.picture:
        draw(couplings, costs, options.picture)
    return crossing


if __name__ == "__main__":
    main()
