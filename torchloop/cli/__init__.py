"""The `torchloop` command. Arguments are parsed before anything heavy is imported."""

import errno
import os
import sys
from collections.abc import Sequence

from torchloop.cli.arguments import ExitCode, parse_arguments
from torchloop.errors import TorchloopError

__all__ = ["main"]
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    arguments = parse_arguments(argv)
    try:
        if arguments.command == "compile":
            from torchloop.cli.compile import compile_kernels

            return compile_kernels(arguments.device)
        from torchloop.cli.run import run

        return int(run(arguments))
    except KeyboardInterrupt:
        advice = "; run it again to continue"
        if arguments.command == "solve":
            advice = (
                "; add --resume to continue" if arguments.output else "; use --output to be able to resume"
            )
        print(f"torchloop: interrupted{advice}", file=sys.stderr)
        return int(ExitCode.INTERRUPTED)
    except BrokenPipeError:
        # Python flushes stdout once more on exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(ExitCode.PIPE_CLOSED)
    except (TorchloopError, OSError) as error:
        advice = ""
        if getattr(error, "errno", None) in _NO_ROOM and getattr(arguments, "output", None):
            advice = f"; there is no room for {arguments.output}. Make room, then add --resume to continue"
        print(f"torchloop: error: {error}{advice}", file=sys.stderr)
        return int(ExitCode.CANNOT_RUN)
