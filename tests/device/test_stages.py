"""The elimination's stages, run by NumPy, which is quick enough for large graphs."""

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.oracles import random_planar_graph
from torchloop import Plan, generators
from torchloop.methods.bp.plans.linear_system import linear_system
from torchloop.planning.skew_matrix import skew_matrix
from torchloop.sparse.in_place import eliminate_gradient
from torchloop.sparse.stages import DIVIDE, WEDGE, linear_stages, skew_stages
from torchloop.support.ragged import run_items

PLANS = {
    "fronts past 64 rows": generators.grid(34),
    "hub": Plan(nx.wheel_graph(30)),
    "three-variable factors": Plan([(0, 1, 2), (2, 3, 4), (4, 0), (1,)]),
    "a bridge": Plan(nx.barbell_graph(3, 0)),
    "a chain of bridges": Plan(nx.barbell_graph(4, 3)),
    "one edge": Plan([(0, 1), (1, 2), (2, 0), (3, 4)], num_variables=6),
    **{f"random {seed}": Plan(random_planar_graph(25, seed, keep=0.5 + seed / 10)) for seed in range(5)},
}
each_plan = pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)


def new_pool(size, inputs, values):
    pool = np.full(size, np.nan)
    pool[:2], pool[inputs] = (0, 1), values
    return pool


def run(pool, code, stages):
    """Also checks that a stage's instructions are independent, and in the order that the kernel relies on."""
    for first, stop, kind in stages:
        target, source, a, b, a_step, b_step, count, sign = code[:, first:stop]
        (own, term), every = run_items(count), np.arange(len(target))
        if kind == WEDGE:
            assert (count == count[0]).all() and (np.diff(sign) >= 0).all()
            operands = [start[own] + (2 * term + row) * a_step[own] for start in (a, b) for row in (0, 1)]
            operands.append(b_step[own] + term)
            p_i, q_i, p_j, q_j, inverse = pool[operands]
            value = (pool[source] + np.bincount(own, (q_i * p_j - p_i * q_j) * inverse, len(target))) ** sign
        elif kind == DIVIDE:
            own, operands, value = every, [a], sign * pool[source] / pool[a]
        else:
            operands = [a[own] + term * a_step[own], b[own] + term * b_step[own]]
            value = pool[source] + sign * np.bincount(own, pool[operands].prod(0), len(target))
        writer = np.full(len(pool), -1)
        writer[target] = every
        assert (writer[target] == every).all() and (np.diff(count) <= 0).all()
        for read, reader in ((source, every), *((operand, own) for operand in operands)):
            assert (read >= 0).all() and ((writer[read] < 0) | (writer[read] == reader)).all()
        pool[target] = value


@each_plan
@pytest.mark.parametrize("differentiate", [False, True])
def test_the_stages_give_the_pfaffian_and_its_slopes(plan, differentiate):
    matrix = skew_matrix(plan.structure)
    stages = skew_stages(matrix, differentiate)
    correlations = np.random.default_rng(0).uniform(-0.5, 0.6, matrix.first.size - 1)
    pool = new_pool(stages.size, stages.correlations, correlations)
    run(pool, stages.code, stages.both if differentiate else stages.factorise)
    expected, slopes = eliminate_gradient(matrix, torch.tensor(correlations[None]))
    assert -np.log(np.abs(pool[stages.inverses])).sum() == pytest.approx(expected.log_abs.item(), abs=1e-12)
    if differentiate:
        assert_close(torch.tensor(pool[stages.slopes]), slopes[0], rtol=0, atol=1e-12)
    assert plan is not PLANS["fronts past 64 rows"] or matrix.fronts.max_size > 64


def test_the_pool_of_a_16_by_16_grid_takes_at_most_100_kb():
    assert 8 * skew_stages(skew_matrix(generators.grid(16).structure), False).size <= 100_000


@each_plan
def test_one_factorisation_solves_the_system_and_its_transpose(plan):
    system, count, generator = linear_system(plan.structure), plan.num_variables, np.random.default_rng(0)
    stages, scopes = linear_stages(system), plan.structure.scopes
    cells = np.array([(i, j) for scope in scopes for i in scope for j in scope]).T
    entries, rhs, dense = (
        generator.uniform(-0.1, 0.1, cells.shape[1]),
        generator.normal(size=count),
        np.eye(count),
    )
    np.add.at(dense, tuple(cells), entries)
    pool = new_pool(stages.size, stages.entries, np.concatenate([entries, rhs]))
    factorise, *solves, _ = np.split(stages.stages, stages.bounds)
    run(pool, stages.code, factorise)
    for solve, matrix in zip(solves * 2, [dense, dense.T] * 2, strict=True):
        run(pool, stages.code, solve)
        assert np.abs(matrix @ pool[stages.solution] - rhs).max() < 1e-13
