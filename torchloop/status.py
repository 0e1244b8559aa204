"""The verdict on one instance."""

from enum import IntEnum


class Status(IntEnum):
    """Why an instance is, or is not, ``ok``. Results hold these codes in an integer tensor."""

    OK = 0
    NOT_CONVERGED = 1
    PRECISION_LOST = 2
    NONPOSITIVE = 3
    IMPOSSIBLE = 4
    INVALID_INPUT = 5
    INACCURATE = 6
    NO_STATE_FOUND = 7

    @property
    def remedy(self) -> str:
        return _REMEDIES[self]


_REMEDIES = {
    Status.OK: "nothing to do",
    Status.NOT_CONVERGED: "no fixed point within `tol`: raise `max_iter`, use BP(schedule='auto'), "
    "or use Conditioned(k) or Exact()",
    Status.PRECISION_LOST: "cancellation left too few digits: work in float64 without a fixed sweep count, "
    "leave out the higher terms with Pfaffian(), raise the bond of a BoundaryMPS, "
    "or weaken the strongest couplings",
    Status.NONPOSITIVE: "the loop correction is zero or negative, so the estimate is sign * exp(log_z): "
    "use a higher order, Conditioned(k) or Exact()",
    Status.IMPOSSIBLE: "every state has probability zero: check the evidence and the zeros in the tables",
    Status.INVALID_INPUT: "a parameter is NaN or infinite (only log-tables may hold -inf), "
    "or the evidence is not -1, 0 or 1",
    Status.INACCURATE: "no route within Auto's limits was shown to meet `max_error`; the best value found is "
    "given, with its `error_estimate`: allow that much error, or weaken the couplings; for samples "
    "at a named bond, raise the bond",
    Status.NO_STATE_FOUND: "a search or a draw ended without a possible state, though one may exist: use "
    'route="auto" and a wider `beam` for a best state, or a larger bond or Exact() for samples',
}
