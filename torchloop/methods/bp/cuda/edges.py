# mypy: allow-untyped-defs
"""What the kernels work out for a block of edges or variables of one instance.

An edge (i, j) has the log-table ``t_st``, and the cavity fields a at i and b at j; ``potentials.beliefs`` has
the definitions. A ``graph`` is ``(graph_wiring, variables, edges)``.
"""

import triton
import triton.language as tl

from torchloop.kernels.triton_launch import quotient, root


@triton.jit
def sum_at_variables(fields, at_legs, sums, graph, BLOCK: tl.constexpr):
    """Write each variable's sum over its legs, plus its field unless None, between two barriers."""
    wiring, num_variables, num_edges = graph
    tl.debug_barrier()
    for first in range(0, num_variables, BLOCK):
        variable = first + tl.arange(0, BLOCK)
        mask = variable < num_variables
        start = tl.load(wiring + 4 * num_edges + variable, mask, 0)
        degree = tl.load(wiring + 4 * num_edges + variable + 1, mask, 0) - start
        total = tl.zeros((BLOCK,), sums.dtype.element_ty)
        for rank in range(tl.load(wiring + 4 * num_edges + num_variables + 1 + first // BLOCK)):
            wanted = degree > rank
            total += tl.load(at_legs + tl.load(wiring + 2 * num_edges + start + rank, wanted, 0), wanted, 0)
        if fields is not None:
            total += tl.load(fields + variable, mask, 0)
        tl.store(sums + variable, total, mask)
    tl.debug_barrier()


@triton.jit
def load_legs(values, edge, mask):
    return tl.load(values + 2 * edge, mask, 0), tl.load(values + 2 * edge + 1, mask, 0)


@triton.jit
def store_legs(values, edge, at_i, at_j, mask):
    tl.store(values + 2 * edge, at_i, mask)
    tl.store(values + 2 * edge + 1, at_j, mask)


@triton.jit
def load_ends(values, graph, edge, mask):
    i, j = load_legs(graph[0], edge, mask)
    return tl.load(values + i, mask, 0), tl.load(values + j, mask, 0)


@triton.jit
def load_table(weights, edge, mask, TABLES: tl.constexpr):
    if TABLES:
        table = weights + 4 * edge
        t_00, t_01 = tl.load(table, mask, 0), tl.load(table + 1, mask, 0)
        return t_00, t_01, tl.load(table + 2, mask, 0), tl.load(table + 3, mask, 0)
    else:
        coupling = tl.load(weights + edge, mask, 0)
        return coupling, -coupling, -coupling, coupling


@triton.jit
def load_edge(weights, messages, totals, graph, edge, mask, TABLES: tl.constexpr):
    """The table, a, b, and the messages to i and to j."""
    u_i, u_j = load_legs(messages, edge, mask)
    total_i, total_j = load_ends(totals, graph, edge, mask)
    return load_table(weights, edge, mask, TABLES), total_i - u_i, total_j - u_j, u_i, u_j


@triton.jit
def _bits(sizes):
    """Sizes, which have no minus sign, keep their order as unsigned integers, and a NaN is above them all."""
    return sizes.to(tl.uint64 if sizes.dtype == tl.float64 else tl.uint32, bitcast=True)


@triton.jit
def largest(sizes, others):
    """Unlike ``tl.maximum`` it keeps a NaN."""
    return tl.maximum(_bits(sizes), _bits(others)).to(sizes.dtype, bitcast=True)


@triton.jit
def largest_of_block(sizes):
    """It keeps a NaN, and every thread gets the same bits."""
    return tl.max(_bits(sizes), 0).to(sizes.dtype, bitcast=True)


@triton.jit
def log_add(x, y):
    return tl.maximum(x, y) + tl.log(1 + tl.exp(-tl.abs(x - y)))


@triton.jit
def chances(log_odds):
    """Of the states -1 and +1, each to full relative precision."""
    small = tl.exp(-tl.abs(log_odds))
    likely = quotient(1, 1 + small)
    return tl.where(log_odds < 0, likely, small * likely), tl.where(log_odds < 0, small * likely, likely)


@triton.jit
def log_weights(field):
    """Of the states -1 and +1. The likelier weighs 1, so no field swamps a table's entry."""
    return -2 * tl.where(field < 0, 0, field), 2 * tl.where(field < 0, field, 0)


@triton.jit
def message(table, cavity, TABLES: tl.constexpr):
    """To the table's first variable, from the cavity field at its second."""
    t_00, t_01, t_10, t_11 = table
    if TABLES:
        down, up = log_weights(cavity)
        return 0.5 * (log_add(t_10 + down, t_11 + up) - log_add(t_00 + down, t_01 + up))
    else:
        size, strength = tl.abs(cavity), tl.abs(t_00)
        far, near = 1 + tl.exp(-2 * (size + strength)), 1 + tl.exp(-2 * tl.abs(size - strength))
        # tl.minimum drops a NaN, but the logarithm keeps it.
        sent = tl.minimum(size, strength) + 0.5 * tl.log(quotient(far, near))
        return tl.where((t_00 < 0) == (cavity < 0), sent, -sent)


@triton.jit
def transposed(table):
    return table[0], table[2], table[1], table[3]


@triton.jit
def conditionals(table, cavity):
    """``P(t | s)``, in the order of the table's entries."""
    p_00, p_01 = chances(table[1] - table[0] + 2 * cavity)
    p_10, p_11 = chances(table[3] - table[2] + 2 * cavity)
    return p_00, p_01, p_10, p_11


@triton.jit
def joint(table, a, b):
    """The belief's four weights, of which the largest is 1, and the logarithm of their unit."""
    a_0, a_1 = log_weights(a)
    b_0, b_1 = log_weights(b)
    top = tl.maximum(tl.maximum(table[0], table[1]), tl.maximum(table[2], table[3]))
    w_00, w_01 = table[0] - top + (a_0 + b_0), table[1] - top + (a_0 + b_1)
    w_10, w_11 = table[2] - top + (a_1 + b_0), table[3] - top + (a_1 + b_1)
    most = tl.maximum(tl.maximum(w_00, w_01), tl.maximum(w_10, w_11))
    return tl.exp(w_00 - most), tl.exp(w_01 - most), tl.exp(w_10 - most), tl.exp(w_11 - most), top + most


@triton.jit
def correlation(table, given_i, given_j):
    """c and its two terms, ``c = agree - differ``, from the table's ``conditionals`` each way."""
    agree = root(given_i[0] * given_j[0]) * root(given_i[3] * given_j[3])
    differ = root(given_i[1] * given_j[2]) * root(given_i[2] * given_j[1])
    # Their ratio is exp(gap). Dividing by the logarithm cancels the rounding of a ratio near 1.
    gap = (table[0] + table[3]) - (table[1] + table[2])
    size = tl.abs(gap)
    ratio = tl.exp(-size)
    is_close = (size < 0.5) & (ratio != 1)
    share = quotient((ratio - 1) * size, tl.log(tl.where(is_close, ratio, 0.5)))
    share = tl.where(is_close, share, tl.where(ratio == 1, size, 1 - ratio))
    return tl.where(gap < 0, -differ, agree) * share, agree, differ
