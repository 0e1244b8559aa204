"""Does ``ok`` mean what ``Auto(max_error=...)`` promises?

    python -m bench.accuracy [--count N] [--seed N] [--side N] [--nodes N] [--json FILE]

Auto is kept off elimination, which gives the truth. Marginals are checked too, to ten times the error.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

import torch

import torchloop
from bench.families import all_families
from bench.measure import Report
from torchloop.methods.route import Request


class WithoutElimination(torchloop.Auto):
    """No graph is narrow enough for its budget, so small models take the routes of wide ones."""

    def _terms(self, query: str) -> tuple[Request, float, float]:
        request, aim, tolerated = super()._terms(query)
        return request._replace(width=-1), aim, tolerated


class WithoutCheck(WithoutElimination):
    """It does not look for dropped phases either, which shows what the sweeps alone would answer."""

    def _terms(self, query: str) -> tuple[Request, float, float]:
        request, aim, tolerated = super()._terms(query)
        return request._replace(checks_phases=False), aim, tolerated


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.accuracy", description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=640, help="instances in each of 17 families")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--side", type=int, default=14, help="of the lattices")
    parser.add_argument("--nodes", type=int, default=120, help="of the Delaunay graph")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options, report, totals = parser.parse_args(), Report(), Counter()
    print(f"{'':24} max_error  flagged  and off  ok, wrong  worst ok  marginal")
    for name, model in all_families(options.count, options.seed, options.side, options.nodes):
        exact = torchloop.marginals(model, torchloop.Exact(), on_failure="ignore")
        is_possible = exact.status != torchloop.Status.IMPOSSIBLE
        for max_error in (1e-2, 1e-6):
            found = torchloop.marginals(model, WithoutElimination(max_error), on_failure="ignore")
            error = (found.result.log_z - exact.result.log_z).abs().nan_to_num(torch.inf)
            slip = (found.variables - exact.variables).abs().amax(1)
            flagged, is_called_impossible = (
                is_possible & ~found.ok,
                found.status == torchloop.Status.IMPOSSIBLE,
            )
            counts = {
                "possible": is_possible,
                "flagged": flagged,
                "rightly": flagged & (error > max_error),
                "wrong": (found.ok & (error > max_error)) | (is_possible & is_called_impossible),
                "wrong marginals": found.ok & (slip > 10 * max_error),
            }
            counts = {key: int(mask.sum()) for key, mask in counts.items()}
            totals.update({(max_error, key): count for key, count in counts.items()})
            worst = [each.where(found.ok, 0).max().item() for each in (error, slip)]
            shares = "".join(f"{counts[key] / counts['possible']:9.1%}" for key in ("flagged", "rightly"))
            text = f"{name:24}{max_error:10.0e}{shares}{counts['wrong']:11}{worst[0]:10.0e}{worst[1]:10.0e}"
            report.row(text, family=name, max_error=max_error, **counts)
    for max_error in (1e-2, 1e-6):
        possible, flagged, rightly = (totals[max_error, key] for key in ("possible", "flagged", "rightly"))
        print(f"at {max_error:.0e}: {flagged:,} of {possible:,} possible ones flagged; {rightly:,} were off")
        report.target(f"ok and wrong at {max_error:.0e}", totals[max_error, "wrong"], most=0)
        report.target(
            f"ok with a wrong marginal at {max_error:.0e}", totals[max_error, "wrong marginals"], most=0
        )
    return report.finish(options.json)


if __name__ == "__main__":
    sys.exit(main())
