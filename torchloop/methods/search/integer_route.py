"""The route to a best state by integer programming, and how much time it gets."""

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchloop.errors import TooLargeError
from torchloop.kernels.progress import progress
from torchloop.methods.base import Context, Solution
from torchloop.methods.boundary.route import has_boundary
from torchloop.methods.route import Answer, Request, Route, TimeLimit
from torchloop.methods.search.program import MOST_COEFFICIENTS, Program
from torchloop.methods.search.proof import Proof
from torchloop.methods.search.scores import is_zero, scored
from torchloop.planning.structure import Structure
from torchloop.potentials import LOG_ZERO, LabelTables, Potentials
from torchloop.potentials.forms import state_dtype
from torchloop.potentials.support import allowed_entries

_SECONDS_UNASKED, _SECONDS_WHEN_NAMED = 10.0, 60.0


def allowed_time(seconds: float | None, route: str) -> TimeLimit:
    """From the ``time_limit`` and the ``route`` that ``most_likely`` was given."""
    if seconds is None and route == "auto":
        return TimeLimit(_SECONDS_UNASKED, _SECONDS_UNASKED, is_asked_for=False)
    return TimeLimit(_SECONDS_WHEN_NAMED if seconds is None else float(seconds))


def _has_own_zeros(potentials: Potentials) -> Tensor:
    """``[B]``: whether a factor has a zero, besides those for states that evidence has ruled out."""
    zeros = is_zero(potentials)
    if isinstance(potentials, LabelTables):
        zeros &= allowed_entries(potentials.structure, potentials.log_unary > LOG_ZERO / 2)
    return zeros.any(1)


class IntegerProgram(Route):
    name, queries, takes_many_states = "integer_program", ("most_likely",), True
    description = "a proof or a bound within `time_limit`; without one, only for some instances with zeros"

    def obstacle(self, structure: Structure, request: Request) -> str | None:
        is_small = 2 * structure.num_legs * structure.max_states <= MOST_COEFFICIENTS
        return None if is_small else f"`plan` needs a program of over {MOST_COEFFICIENTS:,} coefficients"

    def serves(self, potentials: Potentials, request: Request, best: Answer) -> Tensor | bool:
        """Unasked, it takes the instances without a possible state, and those whose zeros may have trapped a
        local search. A beam search is not trapped in that way."""
        assert request.time_limit
        if request.time_limit.is_asked_for:
            return True
        structure = potentials.structure
        has_beam = structure.is_binary and has_boundary(structure)
        return best.log_z.isneginf() | (not has_beam and _has_own_zeros(potentials))

    def improve(
        self, potentials: Potentials, rows: Tensor, best: Answer, request: Request, context: Context
    ) -> Solution:
        limit, potentials, like = request.time_limit, potentials.rows(rows), potentials.offset
        assert limit
        starts = potentials.log_unary.argmax(2) if best.states is None else best.states[rows]
        states, gaps = starts.long().cpu().numpy(), np.full(len(rows), math.inf)
        with progress("integer programs", len(rows)) as advance:
            for row in range(len(rows)):
                if (seconds := min(limit.each, limit.left)) <= 0:
                    break
                began = time.monotonic()
                with suppress(TooLargeError):  # Such an instance keeps its state, and gets no bound.
                    own = potentials.rows(slice(row, row + 1)).map(lambda values: values.cpu().double())
                    proof = Proof(Program(own), states[row], began + seconds)
                    proof.run()
                    states[row], gaps[row] = proof.states, proof.gap
                limit.left -= time.monotonic() - began
                advance(1)
        found = torch.from_numpy(states).to(like.device, state_dtype(potentials.structure))
        is_proven = torch.from_numpy(gaps == 0).to(like.device)
        errors = torch.from_numpy(gaps).to(like).clamp(min=torch.finfo(like.dtype).tiny)
        answer = scored(potentials, found.T[:, :, None], is_proven)
        return replace(answer, error_estimate=errors.masked_fill(is_proven, 0.0))
