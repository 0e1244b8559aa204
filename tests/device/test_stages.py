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
from torchloop.sparse.stages import linear_stages, skew_stages
from torchloop.support.ragged import run_items

PLANS = {
    "fronts past 64 rows": generators.grid(34),
    "hub": Plan(nx.wheel_graph(30)),
    "three-variable factors": Plan([(0, 1, 2), (2, 3, 4), (4, 0), (1,)]),
    "one edge": Plan([(0, 1), (1, 2), (2, 0), (3, 4)], num_variables=6),
    **{f"random {seed}": Plan(random_planar_graph(25, seed, keep=0.5 + seed / 10)) for seed in range(5)},
}
each_plan = pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)


def new_pool(size, inputs, values):
    pool = np.full(size, np.nan)
    pool[:2], pool[inputs] = (0, 1), values
    return pool


def run(pool, code, stages):
    """Also checks that a stage's instructions are independent, and that the longest come first."""
    for first, stop, divides in stages:
        target, source, a, b, a_step, b_step, count, sign = code[:, first:stop]
        own, term = run_items(count)
        left, right = a[own] + term * a_step[own], b[own] + term * b_step[own]
        writer, every = np.full(len(pool), -1), np.arange(len(target))
        writer[target] = every
        assert (writer[target] == every).all() and (np.diff(count) <= 0).all()
        for read, reader in ((source, every), (left, own), (right, own), *[(a, every)] * divides):
            assert ((writer[read] < 0) | (writer[read] == reader)).all()
        total = np.bincount(own, pool[left] * pool[right], len(target))
        pool[target] = sign * pool[source] / pool[a] if divides else pool[source] + sign * total


@each_plan
def test_the_stages_give_the_pfaffian_and_its_slopes(plan):
    matrix = skew_matrix(plan.structure)
    stages, correlations = (
        skew_stages(matrix, True),
        np.random.default_rng(0).uniform(-0.5, 0.6, matrix.first.size - 1),
    )
    pool = new_pool(stages.size, stages.correlations, correlations)
    run(pool, stages.code, stages.both)
    expected, slopes = eliminate_gradient(matrix, torch.tensor(correlations[None]))
    pivots = pool[stages.noise.stop :][: matrix.fronts.num_rows // 2]
    assert np.log(np.abs(pivots)).sum() == pytest.approx(expected.log_abs.item(), abs=1e-12)
    assert_close(torch.tensor(pool[stages.slopes]), slopes[0], rtol=0, atol=1e-12)
    assert plan is not PLANS["fronts past 64 rows"] or matrix.fronts.max_size > 64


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
