"""libDAI .fg: per factor its labels, cardinalities and nonzero entries, with the first variable fastest."""

import numpy as np

from torchloop.files.contents import Contents, Topology
from torchloop.files.text import Text
from torchloop.files.tokens import Tokens, first_numeric_line, table_sizes
from torchloop.support.ragged import ranges, run_owners, run_starts

# Tables are sparse in the file and dense in memory. This many zeros may be left out, plus 16 per token.
MAX_OMITTED_ENTRIES = 2**22


def parse_fg(text: Text) -> Contents:
    tokens = Tokens(text, first_numeric_line(text))
    num_factors = tokens.count(0, "the number of factors", tokens_each=2)
    position, factor_starts = 1, []
    for factor in range(num_factors):
        factor_starts.append(position)
        position += 1 + 2 * tokens.arity(position, factor, tokens_each=2)
        position += 1 + 2 * tokens.count(position, f"the number of entries of factor {factor}", tokens_each=2)
    tokens.check_ends_at(position)

    starts = np.array(factor_starts, dtype=np.int64)
    arities = tokens.values[starts].astype(np.int64)
    member_labels = tokens.indices(ranges(starts + 1, arities), "a variable label")
    declared_at = ranges(starts + 1 + arities, arities)
    declared = tokens.cardinalities(declared_at, member_labels)
    labels, firsts, members = np.unique(member_labels, return_index=True, return_inverse=True)
    if (differs := declared != declared[firsts][members]).any():
        at = differs.argmax()
        raise tokens.error(
            declared_at[at],
            f"variable {member_labels[at]} has cardinality {{}} here, but {declared[firsts[members[at]]]} "
            "in an earlier factor",
        )

    sizes = table_sizes(declared, arities)
    if sizes.sum() > MAX_OMITTED_ENTRIES + 16 * len(tokens):
        raise tokens.error(
            starts[arities.argmax()],
            f"factors of up to {{}} variables need {sizes.sum():,} table entries, nearly all of them "
            "left out of the file; split the largest factors",
        )
    counts = tokens.values[starts + 1 + 2 * arities].astype(np.int64)
    positions = ranges(starts + 2 + 2 * arities, counts, step=2)
    entries = tokens.indices(positions, "an entry index", np.repeat(sizes, counts))
    slots = np.repeat(run_starts(sizes), counts) + _last_fastest(
        entries, run_owners(counts), declared, arities
    )

    writer = np.empty(sizes.sum(), dtype=np.int64)
    writer[slots] = positions
    overwritten = writer[slots] != positions
    if overwritten.any():
        raise tokens.error(writer[slots[overwritten.argmax()]], "entry {} is given twice in one factor")
    log_tables = np.full(sizes.sum(), -np.inf)
    log_tables[slots] = tokens.logs(positions + 1)
    return Contents(
        Topology(labels, arities, members).with_sizes(declared[firsts]), {"log_tables": log_tables[None]}
    )


def _last_fastest(
    entries: np.ndarray, factors: np.ndarray, states: np.ndarray, arities: np.ndarray
) -> np.ndarray:
    """`entries` of these `factors`, which count the first variable fastest, counted the other way round."""
    result, firsts = np.zeros_like(entries), run_starts(arities)[factors]
    for slot in range(arities.max(initial=0)):
        radix = np.where(slot < arities[factors], states.take(firsts + slot, mode="clip"), 1)
        entries, digit = np.divmod(entries, radix)
        result = result * radix + digit
    return result
