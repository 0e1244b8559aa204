"""4,096 random 16x16 Ising grids: throughput, and the errors of BP and the Pfaffian against exact."""

import torchloop
from bench.measure import best_time, first, instances
from torchloop.generators import grid

BATCH, SHOWN = 4096, 5


def main() -> None:
    model = instances(grid(16), BATCH)
    print(model.plan, "\nThe first run on a machine compiles the kernels.", flush=True)
    seconds, result = best_time(lambda: torchloop.log_partition(model, torchloop.Pfaffian()))
    print(
        f"\n{BATCH} instances in {seconds:.3f} s: {BATCH / seconds:,.0f} a second, {int(result.ok.sum())} ok"
    )
    print(f"\n{'exact ln Z':>14}{'error of BP':>14}{'error of Z_∅':>14}")
    for row, exact in enumerate(torchloop.log_partition(first(model, SHOWN), torchloop.Exact()).log_z):
        print(f"{exact:14.6f}{result.log_z_bp[row] - exact:14.2e}{result.log_z[row] - exact:14.2e}")


if __name__ == "__main__":
    main()
