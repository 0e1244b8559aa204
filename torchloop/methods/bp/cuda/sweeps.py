# mypy: allow-untyped-defs
"""BP to convergence in one launch, on the slots of ``plans.slots``, with a thread for each variable.

A variable reads the messages that wait in its own slots, and writes its replies to their twins, where they
wait for its neighbours. So a warp's loads are all consecutive, and none depends on another. The messages as
they were last received are the result, and only the sweeps that a check needs make a copy of them.

A program stops at the same sweep as the torch engine would, and its place on the GPU then goes to the next
instance. Its state is in global memory, where the caches can hold it, so a graph may have any size.

Races. Every array that is written has a row per instance, so programs share nothing. A slot has one writer
and one reader, at the two ends of its edge. In a sequential sweep these have different colours, and a barrier
ends each colour. A parallel sweep reads one copy of the waiting messages, writes the other, and ends with a
barrier. Every branch and loop bound is a scalar that all threads share.
"""

import triton
import triton.language as tl

from torchloop.kernels.triton_launch import kernel, quotient
from torchloop.methods.bp.cuda.edges import largest, largest_of_block, load_table, message
from torchloop.methods.bp.cuda.wiring import HELD_MESSAGES

_HELD = tl.constexpr(HELD_MESSAGES)


@triton.jit
def _piece(pieces, number, BLOCK: tl.constexpr):
    """Its variables' first slots and places, which of them are real, the step between ranks, the degree."""
    piece, thread = pieces + 6 * number, tl.arange(0, BLOCK)
    slot, place, mask = tl.load(piece) + thread, tl.load(piece + 1) + thread, thread < tl.load(piece + 2)
    return slot, place, mask, tl.load(piece + 3), tl.load(piece + 4)


@triton.jit
def _reach(weights, fields, wiring, BLOCK: tl.constexpr):
    """The largest ``|h| + sum |J|``."""
    twins, legs, variables, pieces, num_pieces = wiring
    most = tl.zeros((BLOCK,), weights.dtype.element_ty)
    for number in range(num_pieces):
        slot, place, mask, step, degree = _piece(pieces, number, BLOCK)
        reach = tl.abs(tl.load(fields + tl.load(variables + place, mask), mask, 0))
        for rank in range(degree):
            leg = tl.load(legs + slot + rank * step, mask, -1)
            reach += tl.abs(tl.load(weights + (leg >> 1), leg >= 0, 0))
        most = largest(most, reach)
    return largest_of_block(most)


@triton.jit
def _begin(
    weights, fields, start, warm, state, other, wiring, ratios, TABLES: tl.constexpr, BLOCK: tl.constexpr
):
    """Fill ``state``. Padding gets no coupling, and a message that says nothing."""
    twins, legs, variables, pieces, num_pieces = wiring
    biases, couplings, received, waiting = state
    for number in range(num_pieces):
        slot, place, mask, step, degree = _piece(pieces, number, BLOCK)
        field = tl.load(fields + tl.load(variables + place, mask), mask, 0)
        tl.store(biases + place, tl.exp(2 * field) if ratios else field, mask)
        for _ in range(tl.maximum(degree, _HELD)):
            leg = tl.load(legs + slot, mask, -1)
            sent = tl.load(start + leg, (leg >= 0) & warm, 0)
            if not TABLES:
                coupling = tl.load(weights + (leg >> 1), leg >= 0, 0)
                bound = tl.abs(coupling)
                sent = tl.where(sent > bound, bound, tl.where(sent < -bound, -bound, sent))
                if ratios:
                    coupling = tl.exp(2 * coupling)
                    sent = tl.exp(2 * sent) if warm else tl.full((BLOCK,), 1, sent.dtype)
                tl.store(couplings + slot, coupling, mask)
            tl.store(received + slot, sent, mask)
            tl.store(waiting + slot, sent, mask & (leg < 0))
            tl.store(waiting + other + slot, sent, mask & (leg < 0))
            slot += step
    tl.debug_barrier()


@triton.jit
def _keep_ratio(place, ratio, mask, change, measure):
    """Store a message that was received, and give the largest factor by which one has changed."""
    if measure:
        before = tl.load(place, mask, 1)
        change = largest(change, quotient(largest(before, ratio), tl.minimum(before, ratio)))
    tl.store(place, ratio, mask)
    return change


@triton.jit
def _load_link(old, couplings, twins, slot, mask):
    return tl.load(old + slot, mask, 1), tl.load(couplings + slot, mask, 1), tl.load(twins + slot, mask, -1)


@triton.jit
def _reply_ratio(new, total, link):
    ratio, weight, twin = link
    tl.store(new + twin, quotient(tl.fma(weight, total, ratio), tl.fma(weight, ratio, total)), twin >= 0)


@triton.jit
def _visit_ratios(piece, state, old, new, twins, change, keep, measure):
    slot, place, mask, step, degree = piece
    biases, couplings, received, waiting = state
    total, links = tl.load(biases + place, mask, 1), ()
    for rank in tl.static_range(_HELD):
        links += (_load_link(old, couplings, twins, slot + rank * step, mask),)
        total *= links[rank][0]
    if keep:
        for rank in tl.static_range(_HELD):
            change = _keep_ratio(received + (slot + rank * step), links[rank][0], mask, change, measure)
    if degree > _HELD:
        for later in range(_HELD, degree):
            ratio = tl.load(old + (slot + later * step), mask, 1)
            total *= ratio
            if keep:
                change = _keep_ratio(received + (slot + later * step), ratio, mask, change, measure)
        for later in range(_HELD, degree):
            _reply_ratio(new, total, _load_link(old, couplings, twins, slot + later * step, mask))
    for rank in tl.static_range(_HELD):
        if rank < 2 or rank < degree:
            _reply_ratio(new, total, links[rank])
    return change


@triton.jit
def _visit_fields(piece, weights, state, old, new, twins, legs, change, damping, TABLES: tl.constexpr):
    slot, place, mask, step, degree = piece
    biases, couplings, received, waiting = state
    total = tl.load(biases + place, mask, 0)
    for rank in range(degree):
        own = slot + rank * step
        sent, before = tl.load(old + own, mask, 0), tl.load(received + own, mask, 0)
        change = largest(change, tl.abs(sent - before))
        sent += damping * (before - sent)
        tl.store(received + own, sent, mask)
        total += sent
    for rank in range(degree):
        own = slot + rank * step
        twin = tl.load(twins + own, mask, -1)
        if TABLES:
            leg = tl.load(legs + own, mask, -1)
            t_00, t_01, t_10, t_11 = load_table(weights, leg >> 1, leg >= 0, TABLES)
            to_second = (leg & 1) == 0
            table = t_00, tl.where(to_second, t_10, t_01), tl.where(to_second, t_01, t_10), t_11
        else:
            table = load_table(couplings, own, mask, TABLES)
        tl.store(new + twin, message(table, total - tl.load(received + own, mask, 0), TABLES), twin >= 0)
    return change


@kernel
def converge(
    weights, fields, start, messages, iterations, residuals, scratch, settings, twins, variables, pieces,
    num_pieces, num_slots, num_places, num_variables, num_legs, warm, parallel, max_iter, interval, patience,
    TABLES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """A ``FixedPoint``. An undamped Ising instance that cannot overflow holds each field x as ``exp(2x)``."""
    row, legs, other = tl.program_id(0).to(tl.int64), twins + num_slots, parallel * num_slots
    weights += row * (2 * num_legs if TABLES else num_legs // 2)
    fields += row * num_variables
    couplings = scratch + row * (num_places + (3 + parallel) * num_slots)
    received, waiting = couplings + num_slots, couplings + 2 * num_slots
    state = waiting + other + num_slots, couplings, received, waiting
    wiring = twins, legs, variables, pieces, num_pieces
    tol, damping, stall_factor = tl.load(settings), tl.load(settings + 1), tl.load(settings + 2)
    if TABLES:
        ratios = False
    else:
        ratios = (_reach(weights, fields, wiring, BLOCK) < tl.load(settings + 3)) & (damping == 0)
    _begin(weights, fields, start + row * num_legs, warm != 0, state, other, wiring, ratios, TABLES, BLOCK)

    residual = tl.full((), float("inf"), tol.dtype)
    best, earlier_best = tl.full((), float("inf"), tol.dtype), tl.full((), float("inf"), tol.dtype)
    done, running = tl.full((), -1, tl.int32), max_iter > 0
    while running:
        stop = tl.minimum(tl.maximum(done, 0) + interval, max_iter)
        change = tl.zeros((BLOCK,), tol.dtype)
        for index in range(done, stop):
            # Sweep -1 changes no message. It only replies to those of the start.
            old = received if index < 0 else waiting + other * (index & 1)
            new, change = waiting + other * (~index & 1), tl.zeros_like(change)
            for number in range(num_pieces):
                piece = _piece(pieces, number, BLOCK)
                if ratios:
                    keep, measure = index >= stop - 2, index == stop - 1
                    change = _visit_ratios(piece, state, old, new, twins, change, keep, measure)
                else:
                    change = _visit_fields(
                        piece, weights, state, old, new, twins, legs, change, damping, TABLES
                    )
                if tl.load(pieces + 6 * number + 5) != 0:
                    tl.debug_barrier()
        residual = largest_of_block(change)
        if ratios:
            residual = 0.5 * tl.log(residual)
        done, best = stop, tl.minimum(best, residual)
        running = (residual > tol) & (done < max_iter)
        if (patience > 0) & (done % tl.maximum(patience, 1) == 0):
            running, earlier_best = running & (best <= stall_factor * earlier_best), best

    for first in range(0, num_slots, BLOCK):
        slot = first + tl.arange(0, BLOCK)
        leg = tl.load(legs + slot, slot < num_slots, -1)
        sent = tl.load(received + slot, leg >= 0, 1)
        tl.store(messages + row * num_legs + leg, 0.5 * tl.log(sent) if ratios else sent, leg >= 0)
    tl.store(residuals + row, residual)
    tl.store(iterations + row, tl.maximum(done, 0).to(tl.int64))
