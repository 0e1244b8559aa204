"""Textbook BP on probabilities, one message at a time, which shares no code with the library."""

import numpy as np

from torchloop import Potts


def tables_of(model, row):
    """One instance of a model without evidence: its unary weights, and each factor's scope and table."""
    sizes, scopes = model.plan.num_states, model.plan.scopes
    if not isinstance(model, Potts):
        return (
            [np.ones(size) for size in sizes],
            scopes,
            [table[row].exp().numpy() for table in model.log_tables],
        )
    unary = [model.fields[row, variable, :size].exp().numpy() for variable, size in enumerate(sizes)]
    tables = []
    for coupling, (first, second) in zip(model.couplings[row].tolist(), scopes, strict=True):
        if model.compatibility is None:
            tables.append(np.where(np.eye(sizes[first], sizes[second]), np.exp(coupling), 1.0))
        else:
            tables.append(np.exp(coupling * model.compatibility[: sizes[first], : sizes[second]].numpy()))
    return unary, scopes, tables


def plain_bp(model, row):
    """ln Z_BP, from the Bethe free energy of the beliefs, and the marginals ``[N, K]``."""
    unary, scopes, tables = tables_of(model, row)
    sent = [{} for _ in unary]

    def product(variable, but=None):
        return np.prod([unary[variable], *(m for factor, m in sent[variable].items() if factor != but)], 0)

    def contract(factor, kept, but=None):
        others = [x for v in scopes[factor] if v != but for x in (product(v, factor), [v])]
        weights = np.einsum(tables[factor], list(scopes[factor]), *others, list(kept))
        return weights / weights.sum()

    for _ in range(500):
        change = 0.0
        for factor, scope in enumerate(scopes):
            for variable in scope:
                new = contract(factor, [variable], variable)
                change = max(change, np.abs(new - sent[variable].get(factor, 0)).max())
                sent[variable][factor] = new
        if change < 1e-13:
            break
    assert change < 1e-13

    def mean_log(belief, weights):
        return (belief[belief > 0] * np.log(weights[belief > 0])).sum()

    log_z, marginals = 0.0, np.zeros((len(unary), max(model.plan.num_states)))
    for factor, scope in enumerate(scopes):
        belief = contract(factor, scope)
        log_z += mean_log(belief, tables[factor]) - mean_log(belief, belief)
    for variable, weights in enumerate(unary):
        belief = marginals[variable, : len(weights)] = product(variable) / product(variable).sum()
        log_z += mean_log(belief, weights) + (len(sent[variable]) - 1) * mean_log(belief, belief)
    return log_z, marginals
