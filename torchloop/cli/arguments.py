"""Options, help and exit codes. Only the standard library is imported, so --help answers at once."""

import argparse
import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from pathlib import PurePath

from torchloop import __version__
from torchloop.cli.methods import METHODS, accepted_options, method_name, own_options, required_options


class ExitCode(IntEnum):
    OK = 0
    FLAGGED = 1
    CANNOT_RUN = 2
    NO_ANSWER = 3
    INTERRUPTED = 130
    PIPE_CLOSED = 141


_EPILOG = """\
examples:
  torchloop solve model.uai
  torchloop solve model.uai --max-error 1e-6
  torchloop solve G11.txt --convention plus --beta 2 --method exact
  torchloop solve G11.txt --beta 0.5 1 2 --csv
  torchloop solve model.uai --map --samples 100 --seed 1 --json
  torchloop solve models/ --marginals --output results.npz --resume
  torchrun --nproc-per-node 4 -m torchloop solve batch.npz --device cuda --output results.csv

exit codes:
  0  every instance is ok
  1  every instance was solved, but some are flagged: see their status
  2  the command could not run: bad options, no input, an input that changed, or unwritable output
  3  some file was unreadable or refused by the method; the others' results are complete
"""
# Those that --help explains. Any other number or word that the chosen method takes is an option too.
_METHOD_OPTIONS = {
    "order": (int, "N", "pfaffian: order of the series (default: 0)"),
    "bond": (int, "N", "boundary: states kept across a cut (default: 4)"),
    "max_error": (float, "X", "auto, which it implies: the error in nats that ok may have"),
    "radius": (int, "N", "pairs: largest distance within a pair (default: 1)"),
    "num_clamped": (int, "K", "conditioned: sum over 2^K clamped copies"),
    "max_length": (int, "N", "loop-series, anytlsbp: longest loop"),
    "loop_length": (int, "N", "cvm: longest loop taken as a region (default: 4)"),
    "schedule": (str, "NAME", "how BP finds its fixed point (default: auto)"),
    "tol": (float, "X", "tolerance of the iteration"),
    "max_iter": (int, "N", "most iterations"),
    "damping": (float, "X", "damping of the iteration, from 0 to below 1"),
}
_STYLES_BY_SUFFIX = {".json": "json", ".jsonl": "json", ".ndjson": "json", ".csv": "csv", ".npz": "npz"}


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="torchloop", description="log Z and marginals of graphical models.")
    parser.add_argument("--version", action="version", version=f"torchloop {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser(
        "solve",
        help="compute ln Z of model files, and optionally marginals, a best state or samples",
        description="Compute ln Z (natural log) of each instance. Results come in the order of the inputs.",
        usage="%(prog)s FILE [FILE ...] [--method NAME] [--json | --csv] [options]",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    solve.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a UAI, .fg, QUBO, graph or edge-list file, an .npz batch, or a folder",
    )
    _add_method_options(method_group := solve.add_argument_group("method"))
    _add_input_options(solve.add_argument_group("input"))
    _add_output_options(solve.add_argument_group("output"))
    _add_machine_options(solve.add_argument_group("machine"))
    purpose = "compile the kernels now and cache them, so that no later job waits"
    commands.add_parser("compile", help=purpose, description=purpose, allow_abbrev=False).add_argument(
        "--device", default="cpu", help="cpu, the default, or cuda"
    )

    argv = _with_betas_joined(sys.argv[1:] if argv is None else argv)
    # argparse ends a list of positionals at the first option, so files after it come back as leftovers.
    arguments, leftovers = parser.parse_known_args(argv)
    if arguments.command == "compile":
        return parser.parse_args(argv)
    options = list(_METHOD_OPTIONS)
    is_named = arguments.method is not None
    method = arguments.method or ("pfaffian" if arguments.max_error is None else "auto")
    if any(word.startswith("-") for word in leftovers):
        for option, kind in own_options(method).items():
            if not hasattr(arguments, option):
                options.append(method_group.add_argument(_flag(option), type=kind).dest)
        arguments, leftovers = parser.parse_known_args(argv)
    if unknown := [word for word in leftovers if word.startswith("-")]:
        solve.error(f"unrecognized arguments: {' '.join(unknown)}")
    arguments.files, arguments.method = arguments.files + leftovers, method
    arguments.is_default = not is_named and all(getattr(arguments, option) is None for option in options)

    arguments.method_options = {option: getattr(arguments, option) for option in options}
    if problem := _misused_option(arguments.method, arguments.method_options):
        solve.error(problem)
    if arguments.seed is not None and not arguments.samples:
        solve.error("--seed is for --samples")
    arguments.seed = (arguments.seed or 0) if arguments.samples else None
    if arguments.resume and not arguments.output:
        solve.error("--resume needs the --output of the run to continue")
    if arguments.style is None:
        arguments.style = _STYLES_BY_SUFFIX.get(PurePath(arguments.output or "").suffix.lower(), "table")
    return arguments


def _with_betas_joined(argv: Sequence[str]) -> list[str]:
    """`--beta 1 2 m.txt` as `--beta=1,2 m.txt`. A list ends at a file, even one named like a number."""
    words: list[str] = []
    for word in argv:
        last = words[-1] if words else ""
        if last == "--beta" and not word.startswith("--"):
            words[-1] += f"={word}"
        elif last.startswith("--beta=") and _is_numbers(word) and not os.path.lexists(word):
            words[-1] = f"{last.rstrip(',')},{word}"
        else:
            words.append(word)
    return words


def _is_numbers(text: str) -> bool:
    try:
        return bool(_betas(text))
    except argparse.ArgumentTypeError:
        return False


def _betas(text: str) -> tuple[float, ...]:
    with suppress(ValueError):
        if all(map(math.isfinite, betas := tuple(map(float, text.rstrip(",").split(","))))):
            return betas
    raise argparse.ArgumentTypeError(f"`beta` is {text!r}; expected finite numbers such as 2, or 0.5 1 2")


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _misused_option(method: str, options: dict[str, object]) -> str | None:
    for option, value in options.items():
        if value is not None and option not in accepted_options(method):
            takers = ", ".join(name for name in METHODS if option in accepted_options(name))
            return f"{_flag(option)} does not apply to --method {method}; it is for {takers}"
    missing = [option for option in required_options(method) if options.get(option) is None]
    return f"--method {method} needs {_flag(missing[0])}" if missing else None


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, got {text!r}")
    return int(text)


def _add_method_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    names = f"{', '.join(METHODS)} (default: pfaffian)"
    add("--method", type=method_name, choices=METHODS, metavar="NAME", help=names)
    add("--marginals", action="store_true", help="also give the marginal of every variable")
    add("--map", action="store_const", const=True, help="also give a most likely state")
    add("--samples", type=_positive, metavar="N", help="also draw N independent states")
    add("--seed", type=int, metavar="N", help="of the samples (default: 0)")
    for option, (kind, metavar, text) in _METHOD_OPTIONS.items():
        add(_flag(option), type=kind, metavar=metavar, help=text)


def _add_input_options(group: argparse._ArgumentGroup) -> None:
    evidence = group.add_mutually_exclusive_group()
    evidence.add_argument(
        "--evidence", metavar="FILE", help="UAI evidence for every model (default: x.uai.evid or x.evid)"
    )
    evidence.add_argument(
        "--no-evidence", dest="evidence", action="store_const", const=False, help="ignore evidence files"
    )
    add = group.add_argument
    add(
        "--input-format",
        choices=("uai", "lg", "fg", "edges", "qpbo", "npz"),
        help="default: told from the file",
    )
    add(
        "--convention",
        type=str.lower,
        choices=("minus", "plus"),
        help="sign of an edge list's energy, +/-(sum J s s + sum h s) "
        "(default: plus for Gset, dimod, QUBO and Matrix Market, else minus)",
    )
    add(
        "--beta",
        dest="betas",
        type=_betas,
        default=(1.0,),
        metavar="X [X ...]",
        help="inverse temperature of couplings (default: 1); several give a row each",
    )
    add("--vartype", type=str.lower, choices=("spin", "binary"), help="an edge list's states: -1, +1 or 0, 1")


def _add_output_options(group: argparse._ArgumentGroup) -> None:
    style = group.add_mutually_exclusive_group().add_argument
    style("--json", dest="style", action="store_const", const="json", help="one JSON line per instance")
    style("--csv", dest="style", action="store_const", const="csv", help="CSV with a header")
    add = group.add_argument
    add("-o", "--output", metavar="FILE", help="write here, resumably; .npz, .jsonl and .csv set the style")
    add("--resume", action="store_true", help="keep what an earlier run to this --output finished")
    add("--no-progress", action="store_true", help="no progress bar, and no word about long waits")


def _add_machine_options(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--device", default="cpu", help="default: cpu; under torchrun, cuda gives each rank its own GPU")
    add("--engine", choices=("auto", "torch", "fused"), default="auto", help="default: auto")
    add(
        "--dtype",
        choices=("float32", "float64"),
        help="working precision (default: float64 if the device has it)",
    )
    add("--threads", type=_positive, metavar="N", help="CPU threads (default: torch's)")
    add(
        "--batch-size",
        type=_positive,
        metavar="N",
        help="instances solved at once (default: by size and device)",
    )
