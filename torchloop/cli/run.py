"""One `torchloop solve`: survey the files, cut batches, deal them to the ranks, write the results."""

import os
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext
from functools import partial

from torchloop.cli.arguments import ExitCode
from torchloop.cli.batches import Batch, make_batches
from torchloop.cli.columns import Columns
from torchloop.cli.overwriting import check_output, own_files
from torchloop.cli.ranks import Ranks, join_ranks
from torchloop.cli.report import Report, progress_bar, say
from torchloop.cli.solver import Solver
from torchloop.cli.sources import Library, Source, find_files
from torchloop.errors import TorchloopError
from torchloop.files.formats import MODEL_SUFFIXES
from torchloop.files.parsing import ReadOptions
from torchloop.kernels.compile_policy import only_job
from torchloop.kernels.progress import bars, is_wanted, waiting

# A run is small if all its instances together hold no more numbers than this.
_SMALL_RUN = 2**15


def run(arguments: Namespace) -> ExitCode:
    options = ReadOptions(
        arguments.evidence, arguments.input_format, arguments.convention, vartype=arguments.vartype
    )
    library = Library(options, arguments.betas)
    with join_ranks() as ranks, ExitStack() as stack:
        stack.enter_context(bars(ranks.is_first and not arguments.no_progress))
        solver = ranks.together(lambda: Solver(arguments, library, ranks.local_rank))
        paths = ranks.share(ranks.together(lambda: _input_paths(arguments) if ranks.is_first else []))[0]
        report = ranks.together(
            lambda: Report(arguments, solver.fields, solver.sizing, stack) if ranks.is_first else None
        )
        with waiting("reading the inputs"):
            sources = _survey(paths, library, ranks)
        finished, sizing = ranks.share(
            (report.finished_keys, report.sizing) if report else (set(), solver.sizing)
        )[0]
        batches = make_batches(sources, arguments.batch_size, sizing, arguments.samples or 0)
        ranks.together(lambda: report.begin(sources, batches) if report else None)
        due = [batch for batch in batches if batch.key not in finished]
        solved = _solve(due, solver, library, ranks)
        is_small = sum(source.count * source.width for source in sources) <= _SMALL_RUN
        stack.enter_context(only_job() if is_small else nullcontext())
        if report is None:
            deque(solved, maxlen=0)
            return ExitCode.OK

        count = sum(batch.count for batch in due)
        with waiting(f"solving {count:,} instance{'' if count == 1 else 's'} by --method {arguments.method}"):
            for batch in batches:
                report.add(batch, None if batch.key in finished else next(solved))
        return report.finish()


def _input_paths(arguments: Namespace) -> list[str]:
    output = arguments.output
    paths, skipped = find_files(arguments.files, own_files(output))
    if not paths:
        raise TorchloopError(
            f"no model files in {', '.join(arguments.files)}; a folder is searched for "
            f"{' '.join(MODEL_SUFFIXES)}, and any other file can be named directly"
        )
    if arguments.evidence and not os.path.exists(arguments.evidence):
        raise TorchloopError(f"--evidence {arguments.evidence} does not exist")
    if output:
        check_output(output, [*paths, *filter(None, [arguments.evidence])])
    if skipped:
        shown = ", ".join(skipped[:3]) + (f" and {len(skipped) - 3} more" if len(skipped) > 3 else "")
        say(f"note: passed over {shown}: not named like models")
    return paths


def _survey(paths: list[str], library: Library, ranks: Ranks) -> list[Source]:
    mine = progress_bar(paths[ranks.rank :: ranks.size], is_wanted(), desc="reading", unit=" files")
    shares = ranks.share([library.survey(path) for path in mine])
    return [shares[index % ranks.size][index // ranks.size] for index in range(len(paths))]


def _solve(batches: list[Batch], solver: Solver, library: Library, ranks: Ranks) -> Iterator[Columns]:
    """Each batch's results in turn, on the first rank. Every round, each rank solves one batch."""
    mine = batches[ranks.rank :: ranks.size]
    last_with_plan = {batch.topology: turn for turn, batch in enumerate(mine)}
    last_with_file = {part.source.path: turn for turn, batch in enumerate(mine) for part in batch.parts}
    for turn in range(-(-len(batches) // ranks.size)):
        batch = mine[turn] if turn < len(mine) else None
        columns = ranks.together(partial(solver.solve, batch) if batch else dict)
        if batch:
            if last_with_plan[batch.topology] == turn:
                solver.forget_plan(batch.topology)
            for part in batch.parts:
                if last_with_file[part.source.path] == turn:
                    library.release(part.source)
        yield from filter(None, ranks.collect(columns))
