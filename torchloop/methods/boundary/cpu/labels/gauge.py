"""``label_gauge.cavities`` on lanes, for pairs. Each variable and each leg has room for the most states."""

import math
from typing import Any

import torch

from torchloop.kernels.lanes import if_greater, maximum, minimum, subroutine
from torchloop.methods.boundary.label_gauge import DAMPING, depth

DEPTH = depth(torch.float64)


@subroutine
def largest(memory: Any, start: int, count: int, stride: int) -> Any:
    top = memory[start]
    for j in range(1, count):
        top = maximum(memory[start + j * stride], top)
    return top


@subroutine
def find_cavities(memory: Any, to: Any, edges: Any, shares: Any, nothing: Any) -> None:
    """From the parameters at ``to.fields``, with levelled tables. Leaves the cavities at ``to.messages``."""
    most = to.states
    for variable in range(len(shares)):
        start = variable * most
        top = largest(memory, to.fields + start, most, 1)
        for j in range(start, start + most):
            memory[to.unary + j] = maximum(memory[to.fields + j] - top, -DEPTH * (to.max_degree + 1))
            memory[to.totals + j] = memory[to.unary + j]
    for j in range(2 * len(edges) * most):
        memory[to.messages + j] = nothing
    for sweep in range(to.sweeps + 1):
        for variable in range(len(shares)):
            for j in range(variable * most, (variable + 1) * most):
                memory[to.beliefs + j] = shares[variable] * memory[to.totals + j]
                memory[to.totals + j] = memory[to.unary + j]
        for index in range(len(edges) if sweep < to.sweeps else 0):
            if to.is_potts:
                _send_potts(memory, to, edges[index], to.messages + 2 * index * most, nothing)
            else:
                _send_table(memory, to, edges[index], to.messages + 2 * index * most, nothing)
    for leg in range(2 * len(edges)):
        belief = to.beliefs + (edges[leg // 2].second if leg % 2 else edges[leg // 2].first)
        for s in range(most):
            memory[to.messages + leg * most + s] = memory[belief + s] - memory[to.messages + leg * most + s]


@subroutine
def _receive(memory: Any, message: int, total: int, value: Any) -> None:
    memory[message] += DAMPING * (value - memory[message])
    memory[total] += memory[message]


@subroutine
def _send_potts(memory: Any, to: Any, edge: Any, messages: int, nothing: Any) -> None:
    """The best other state of the far end is its best, unless that is this state: then its runner-up."""
    states, coupling = to.states, memory[edge.weights]
    agree, differ = maximum(minimum(coupling, 0.0), -DEPTH), maximum(minimum(-coupling, 0.0), -DEPTH)
    ours, theirs, back = to.beliefs + edge.first, to.beliefs + edge.second, messages + states
    our_best = our_next = their_best = their_next = nothing - math.inf
    for s in range(states):
        one, other = memory[ours + s] - memory[messages + s], memory[theirs + s] - memory[back + s]
        our_next, our_best = maximum(minimum(one, our_best), our_next), maximum(one, our_best)
        their_next, their_best = maximum(minimum(other, their_best), their_next), maximum(other, their_best)
    our_next, their_next = differ + (our_next - our_best), differ + (their_next - their_best)
    for s in range(states):
        one = memory[ours + s] - memory[messages + s] - our_best
        other = memory[theirs + s] - memory[back + s] - their_best
        to_us = maximum(agree + other, if_greater(0.0, other, differ, their_next))
        to_them = maximum(agree + one, if_greater(0.0, one, differ, our_next))
        _receive(memory, messages + s, to.totals + edge.first + s, to_us)
        _receive(memory, back + s, to.totals + edge.second + s, to_them)


@subroutine
def _send_table(memory: Any, to: Any, edge: Any, messages: int, nothing: Any) -> None:
    rows, columns, back = edge.rows, edge.columns, messages + to.states
    offered, to_us, to_them = to.spare, to.spare + to.states, to.spare + 2 * to.states
    for t in range(columns):
        memory[offered + t] = memory[to.beliefs + edge.second + t] - memory[back + t]
        memory[to_them + t] = nothing - math.inf
    for s in range(rows):
        own, best = memory[to.beliefs + edge.first + s] - memory[messages + s], nothing - math.inf
        for t in range(columns):
            score = maximum(memory[edge.weights + s * columns + t], -DEPTH)
            best = maximum(score + memory[offered + t], best)
            memory[to_them + t] = maximum(score + own, memory[to_them + t])
        memory[to_us + s] = best
    our_top, their_top = largest(memory, to_us, rows, 1), largest(memory, to_them, columns, 1)
    for s in range(rows):
        _receive(memory, messages + s, to.totals + edge.first + s, memory[to_us + s] - our_top)
    for t in range(columns):
        _receive(memory, back + t, to.totals + edge.second + t, memory[to_them + t] - their_top)
