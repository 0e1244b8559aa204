# mypy: allow-untyped-defs
"""``ln Z_BP`` with the correlations, and the test for a model with two phases.

Races. Programs share nothing that is written. The totals are written between barriers, and everything else is
written once and never read.
"""

import triton.language as tl

from torchloop.kernels.triton_launch import kernel, quotient
from torchloop.methods.bp.cuda.edges import (
    conditionals,
    correlation,
    joint,
    load_edge,
    log_add,
    log_weights,
    sum_at_variables,
    transposed,
)


@kernel
def bethe_value(
    weights, fields, offsets, messages, log_z, correlations, totals, wiring, num_variables, num_edges,
    correlate, TABLES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """``sum_i ln Z_i + sum_e (ln Z_e - ln Z_ie - ln Z_je)``, as in ``beliefs.bethe``."""
    row, graph = tl.program_id(0).to(tl.int64), (wiring, num_variables, num_edges)
    weights += row * num_edges * (4 if TABLES else 1)
    messages += row * 2 * num_edges
    totals += row * num_variables
    sum_at_variables(fields + row * num_variables, messages, totals, graph, BLOCK)
    terms = tl.zeros((BLOCK,), totals.dtype.element_ty)
    for first in range(0, num_variables, BLOCK):
        variable = first + tl.arange(0, BLOCK)
        total = tl.load(totals + variable, variable < num_variables, 0)
        terms += tl.where(variable < num_variables, log_add(total, -total), 0)
    for first in range(0, num_edges, BLOCK):
        edge = first + tl.arange(0, BLOCK)
        mask = edge < num_edges
        table, a, b, u_i, u_j = load_edge(weights, messages, totals, graph, edge, mask, TABLES)
        w_00, w_01, w_10, w_11, unit = joint(table, a, b)
        a_0, a_1 = log_weights(a)
        b_0, b_1 = log_weights(b)
        i_0, i_1, j_0, j_1 = a_0 - u_i, a_1 + u_i, b_0 - u_j, b_1 + u_j
        # Each of the three sums is in units of its largest term, so that one logarithm serves them all.
        overlaps = (1 + tl.exp(-tl.abs(i_0 - i_1))) * (1 + tl.exp(-tl.abs(j_0 - j_1)))
        unit -= tl.maximum(i_0, i_1) + tl.maximum(j_0, j_1)
        terms += tl.where(mask, unit + tl.log(quotient(w_00 + w_01 + w_10 + w_11, overlaps)), 0)
        if correlate:
            found = correlation(table, conditionals(table, b), conditionals(transposed(table), a))
            tl.store(correlations + row * num_edges + edge, found[0], mask)
    tl.store(log_z + row, tl.load(offsets + row) + tl.sum(terms, 0))


@kernel
def find_two_phases(
    weights, fields, verdicts, settings, patches, num_patches, patch_size, num_variables, num_edges,
    branching, TABLES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """As ``has_two_phases``. The patches cover every edge."""
    row, least_share = tl.program_id(0).to(tl.int64), tl.load(settings)
    field, strongest = tl.zeros((BLOCK,), least_share.dtype), tl.zeros((BLOCK,), least_share.dtype)
    leaning = tl.zeros((), tl.int32)
    for first in range(0, num_variables, BLOCK):
        variable = first + tl.arange(0, BLOCK)
        field += tl.abs(tl.load(fields + row * num_variables + variable, variable < num_variables, 0))
    for patch in range(num_patches):
        excess = tl.zeros_like(field)
        for first in range(0, patch_size, BLOCK):
            place = first + tl.arange(0, BLOCK)
            edge = tl.load(patches + patch * patch_size + place, place < patch_size, 0)
            coupling = tl.load(weights + row * num_edges + edge, place < patch_size, 0)
            size = tl.minimum(tl.abs(coupling), 1)
            strongest = tl.maximum(strongest, tl.abs(coupling))
            excess += tl.where(coupling < 0, -size, size) - least_share * size
        leaning += (tl.sum(excess, 0) > 0).to(tl.int32)
    decay = tl.exp(-2 * tl.max(strongest, 0))
    ambiguous = branching * quotient(1 - decay, 1 + decay) >= 1
    tl.store(verdicts + row, (tl.max(field, 0) > 0) & ambiguous & (leaning > 0))
