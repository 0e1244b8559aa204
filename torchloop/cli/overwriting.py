"""What a run may write over: earlier results, but never an input or a model, by whatever name or link."""

import itertools
import os
import re
from contextlib import suppress

from torchloop.cli.journal import START
from torchloop.cli.sidecars import PARTIAL_MAGIC, Sidecars
from torchloop.errors import TorchloopError
from torchloop.files import npz
from torchloop.files.edge_table import MAX_TITLES
from torchloop.files.evidence import find_evidence
from torchloop.files.formats import MODEL_ONLY_SUFFIXES, RESULTS, UnreadFormat, detect_format
from torchloop.files.parsing import ReadOptions, parse
from torchloop.files.text import PACKED_MAGICS, Text, load_text, plain_name
from torchloop.files.tokens import NUMBER

# Words that give a model away, even if the rest of it is damaged.
_MODEL_WORDS = re.compile(
    r"\A\s*(MARKOV|BAYES)\b|%%MatrixMarket|^p qubo|vartype\s*=|BinaryQuadraticModel"
    r"|\bsource\W+target\b|[\"'](nodes|links|source|weight)[\"']\s*:",
    re.MULTILINE,
)


def is_plain_file(path: str) -> bool:
    # /dev/stdout may lead to a file, yet it is only appended to, and a progress file has no place beside it.
    return os.path.isfile(path) and not os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))


def own_files(output: str | None) -> list[str]:
    """What an earlier run to this output left, which a search of folders passes over."""
    if not output:
        return []
    files = Sidecars(output)
    return [path for path in (output, files.progress, files.partial) if _holds_results(path)]


def check_output(output: str, inputs: list[str]) -> None:
    files = Sidecars(output)
    written = {_identity(path): path for path in files.all()}
    beside = filter(None, map(find_evidence, inputs)) if any(map(os.path.exists, written.values())) else ()
    for path in (*inputs, *beside):
        if target := written.get(_identity(path)):
            what = (
                f"--output {output} is" if target == output else f"--output {output} needs {target}, which is"
            )
            raise TorchloopError(f"{what} also an input ({path}); choose another name")
    if (
        output.lower().endswith(".npz")
        and os.path.exists(files.partial)
        and not _holds_results(files.partial)
    ):
        raise TorchloopError(f"--output {output} needs {files.partial}; move it, or choose another name")
    if os.path.isfile(files.lock) and os.stat(files.lock).st_nlink > 1:  # Locking may empty the file.
        raise TorchloopError(
            f"--output {output} needs {files.lock}; remove that link, or choose another name"
        )
    if is_plain_file(output) and not _holds_results(output) and _holds_model(output):
        raise TorchloopError(
            f"--output {output} holds what looks like a model or its evidence; "
            "choose another name, or delete it"
        )


def _identity(path: str) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _holds_results(path: str) -> bool:
    if not is_plain_file(path):
        return False
    with open(path, "rb") as file:
        start = file.read(4096)
    is_sidecar = start.startswith((START, PARTIAL_MAGIC)) or PARTIAL_MAGIC.startswith(start)
    return is_sidecar or npz.holds_results(start) or bool(RESULTS.match(start.decode(errors="replace")))


def _holds_model(path: str) -> bool:
    for name in {path, os.path.realpath(path)}:
        if plain_name(name).suffix.lower() in (*MODEL_ONLY_SUFFIXES, ".evid"):
            return True
        with suppress(TorchloopError):
            try:
                return bool(parse(name, ReadOptions(evidence=False)))
            except UnreadFormat:
                return True
    with open(path, "rb") as file:
        if file.read(16).startswith(PACKED_MAGICS):  # A batch, say, under another name; whole or not.
            return True
    try:
        text = load_text(path)
    except TorchloopError:
        return False
    return _resembles_model(text)


def _resembles_model(text: Text) -> bool:
    """Whether text that no reader takes may be a damaged model, rather than notes."""
    with suppress(TorchloopError):
        if detect_format(text) not in ("edges", "json"):
            return True
    if _MODEL_WORDS.search(text.head):
        return True
    for *_, line in itertools.islice(text.with_c_lines().lines(), MAX_TITLES):
        cells = re.split(r'[\s,;|"]+', line.strip(' \t,;"'), maxsplit=16)
        numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
        if len(cells) >= 2 and numbers >= (2 if len(cells) == 2 else len(cells) - 2):
            return True
    return False
