"""One driver for every query: cut a flat batch into chunks, prepare each, ask it, and judge the answers."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor

from torchloop.inference.job import Job
from torchloop.inference.prepare import Prepared, prepare
from torchloop.kernels.progress import progress
from torchloop.kernels.tf32 import full_precision
from torchloop.methods.base import Context

# Given potentials, the context and their rows of each extra input: tensors by name, one row an instance.
Query = Callable[..., Mapping[str, Tensor | None]]


def prepared_chunks(
    job: Job, context: Context, order: int, evidence: Tensor | None, *arguments: Tensor
) -> Iterator[tuple[slice, Prepared, list[Tensor]]]:
    """Each chunk's rows, potentials and ``arguments``, which start with the tables and the unary terms.

    For a derivative of some ``order`` the arguments are leaves that the potentials depend on.
    """
    with progress("gradients" if order else "instances", len(arguments[0])) as advance:
        done = 0
        for chunk in job.chunks(context, arguments[0], order):
            advance(chunk.start - done)  # before a chunk, so that no bar appears just to say that all is over
            done = chunk.start
            own = [fresh(argument[chunk]).requires_grad_(order > 0) for argument in arguments]
            with torch.set_grad_enabled(order > 0):
                prepared = prepare(
                    job, context, own[0], own[1], None if evidence is None else fresh(evidence[chunk])
                )
            yield chunk, prepared, own


def answer(
    job: Job,
    query: Query,
    answers: Mapping[str, Tensor],
    tables: Tensor,
    unary: Tensor,
    evidence: Tensor | None,
    *extras: Tensor | None,
) -> Tensor:
    """Fill ``answers`` ``[B, ...]`` from ``query``; only the names that both have are written.

    ``status`` ends up with what the input itself settles, judged by ``log_z``: ln Z or a lower bound on it.
    In ``states`` ``[B, ..., N]``, the variables that evidence or zeros fix get their values back.
    Returns ``[B]``, the status of the input alone.
    """
    context, settled = job.context(tables), list[Tensor]()
    for chunk, prepared, _ in prepared_chunks(job, context, 0, evidence, tables, unary):
        settled.append(prepared.status)
        own = {name: whole[chunk] for name, whole in answers.items()}
        for rows, potentials in prepared.parts:
            given = (None if extra is None else fresh(extra[chunk][rows]) for extra in extras)
            for name, value in query(potentials, context, *given).items():
                if value is not None and name in own and own[name].numel():
                    leading = (slice(size) for size in value.shape[1:])
                    own[name][rows, *leading] = value.to(own[name].dtype)
        prepared.verdict(own["status"], own["log_z"], out=own["status"])
        if "states" in own:
            own["states"].copy_(prepared.restore(own["states"]))
    return settled[0] if len(settled) == 1 else torch.cat([answers["status"][:0], *settled])


@contextmanager
def plain_mode(like: Tensor) -> Iterator[None]:
    """No autocast, TF32 or gradients, but able to turn gradients on even inside inference mode."""
    device = like.device.type if torch.amp.is_autocast_available(like.device.type) else "cpu"
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(device, enabled=False),
        full_precision(),
    ):
        yield


def fresh(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor.detach()
