"""UAI models: a keyword, the cardinalities, every scope, then every table with its last variable fastest.

toulbar2's .LG files are the same, with natural logarithms in the tables.
"""

import re
from dataclasses import replace

import numpy as np

from torchloop.files.contents import Contents, Topology
from torchloop.files.text import Text, quote
from torchloop.files.tokens import Tokens, first_numeric_line, table_sizes
from torchloop.support.ragged import ranges

# A title may start with "Markov" too, so the keyword counts only when no word follows on its line.
KEYWORD = re.compile(r'^[ \t]*"?(?:MARKOV|BAYES)(?=[\s,;"][^a-cf-z\n]*$|\Z)', re.IGNORECASE | re.MULTILINE)


def parse_uai(text: Text, *, are_logs: bool = False) -> Contents:
    if are_logs:  # a number that rounds to it stands in for the word
        text = replace(text, body=re.sub(r"-(?i:inf(inity)?)\b", "-1e999", text.body))
    tokens = Tokens(text, _after_keyword(text))
    num_variables = tokens.count(0, "the number of variables")
    labels = np.arange(num_variables)
    states = tokens.cardinalities(labels + 1, labels)
    num_factors = tokens.count(num_variables + 1, "the number of factors", tokens_each=3)

    position, scope_starts = num_variables + 2, []
    for factor in range(num_factors):
        scope_starts.append(position)
        position += 1 + tokens.arity(position, factor)
    starts = np.array(scope_starts, dtype=np.int64)
    arities = tokens.values[starts].astype(np.int64)
    members = tokens.indices(ranges(starts + 1, arities), "a variable", num_variables)

    sizes = table_sizes(states[members], arities)
    ends = position + np.cumsum(sizes + 1)
    heads = ends - sizes - 1
    present = heads[heads < len(tokens)]
    wrong = np.flatnonzero(tokens.values[present] != sizes[: len(present)])
    if len(wrong):
        factor = int(wrong[0])
        raise tokens.error(
            heads[factor],
            f"expected {sizes[factor]}, the size of the table of factor {factor} (arity {arities[factor]}), "
            "but found {}; is a number missing or extra before it?",
        )
    end = int(ends[-1]) if num_factors else position
    tokens.need(end, f"the table of factor {np.searchsorted(ends, len(tokens), side='right')} is complete")
    tokens.check_ends_at(end)
    entries = ranges(heads + 1, sizes)
    log_tables = tokens.reals(entries, are_logs=True) if are_logs else tokens.logs(entries)
    return Contents(Topology(labels, arities, members).with_sizes(states), {"log_tables": log_tables[None]})


def _after_keyword(text: Text) -> int:
    keyword = KEYWORD.search(text.body) or re.match(r"\s*(MARKOV|BAYES)\b", text.body, re.IGNORECASE)
    if keyword and keyword.start() <= first_numeric_line(text):
        return keyword.end()
    number, _, line = next(text.lines())
    raise text.error(number, f"a UAI model starts with MARKOV or BAYES, but found {quote(line)}")
