"""BP sweeps on pairwise structures, in place, with the batch innermost and cut into tiles.

A step gathers the messages that wait for one stage's slots. A ``Rule`` then works out, in those same slots,
the replies: what each variable's factors would now send the other way.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchloop.kernels.memory import cache_rows
from torchloop.methods.bp.plans.slots import Slots, Stage, plan_slots, slot_sweeps
from torchloop.methods.bp.stopping import Sweeps
from torchloop.potentials import IsingPotentials, Potentials
from torchloop.support.indexing import constant, select

_CACHE_BYTES = 1 << 21
# A lone tile is copied to a narrower one when no more than this share of it is still running.
_NARROWING_SHARE = 0.5


class BlockViews(NamedTuple):
    """Each ``[degree, variables, lanes]``, but for ``fields``, which lacks the first dimension."""

    parameters: tuple[Tensor, ...]
    fields: Tensor
    messages: Tensor
    spare: Tensor  # to overwrite; it may be ``messages`` itself
    replies: Tensor


class Rule:
    """How fields are held and combined, and what a factor does to one. Here they are held as they are."""

    def encode(self, fields: Tensor) -> Tensor:
        return fields

    def decode(self, held: Tensor) -> Tensor:
        return held

    def parameters(self, weights: Tensor, slots: Slots) -> Tensor:
        """``[k, slots, B]`` for ``reply``, from the potentials' ``weights`` as ``[count, B]``."""
        raise NotImplementedError

    def reply(self, block: BlockViews) -> None:
        """Write ``block.replies``."""
        cavity = torch.sub(block.messages.sum(0).add_(block.fields), block.messages, out=block.spare)
        self._through_factor(block.parameters, cavity, block.replies)

    def _through_factor(self, parameters: tuple[Tensor, ...], cavity: Tensor, out: Tensor) -> None:
        raise NotImplementedError

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        """The largest difference as a field, ``[B]``. ``old`` is overwritten."""
        return old.sub_(new).abs_().amax(0)


class IsingLogRule(Rule):
    """``atanh(tanh J tanh a) = sign J (clamp(a, ±|J|) + f(a - |J|) - f(a + |J|))``, which cannot overflow.

    Here ``f(x) = -ln(1 + exp(-2|x|)) / 2``, a softplus.
    """

    def parameters(self, weights: Tensor, slots: Slots) -> Tensor:
        couplings = select(pad(weights, (0, 0, 0, 1)), slots.edges, 0)
        size = couplings.abs()
        return torch.stack([size, -size, couplings.sign()])

    def _through_factor(self, parameters: tuple[Tensor, ...], cavity: Tensor, out: Tensor) -> None:
        upper, lower, sign = parameters
        # Two calls of one shape round alike, so a zero field gives exactly zero and symmetry is never broken.
        softening = softplus((cavity + lower).abs_(), -2).sub_(softplus((cavity + upper).abs_(), -2))
        torch.mul(softening.add_(cavity.clamp_(lower, upper)), sign, out=out)


class IsingRatioRule(Rule):
    """Every field x is held as ``exp(2x)``. A variable of total P replies ``(w P + r) / (P + w r)`` to r."""

    def encode(self, fields: Tensor) -> Tensor:
        return (2 * fields).exp_()

    def decode(self, held: Tensor) -> Tensor:
        return held.log().div_(2)

    def parameters(self, weights: Tensor, slots: Slots) -> Tensor:
        return select(self.encode(pad(weights, (0, 0, 0, 1))), slots.edges, 0)[None]

    def reply(self, block: BlockViews) -> None:
        (weights,), fields, messages, spare, replies = block
        totals = messages.prod(0).mul_(fields)
        torch.addcmul(messages, weights, totals, out=replies)
        replies.div_(torch.addcmul(totals, weights, messages, out=spare))

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        ratio = old.div_(new)
        return self.decode(torch.maximum(ratio.amax(0), ratio.amin(0).reciprocal_()))


class PairTableRule(Rule):
    """A 2x2 table's marginal. The sender's likelier state weighs 1, so no field swamps an entry."""

    def parameters(self, weights: Tensor, slots: Slots) -> Tensor:
        return select(pad(weights, (0, 0, 0, 4)), slots.entries, 0).unflatten(0, (4, len(slots)))

    def _through_factor(self, parameters: tuple[Tensor, ...], cavity: Tensor, out: Tensor) -> None:
        against_down, for_up = cavity.clamp(min=0), cavity.clamp_(max=0)
        down, up = (
            torch.logaddexp(given_down.sub(against_down, alpha=2), given_up.add(for_up, alpha=2))
            for given_down, given_up in (parameters[::2], parameters[1::2])
        )
        torch.div(up.sub_(down), 2, out=out)


def fits_ratios(potentials: IsingPotentials) -> Tensor:
    """``[B]``: whether ``IsingRatioRule``, whose numbers stay below ``exp(4 * reach)``, is safe."""
    sizes = potentials.weights.abs()
    reach = potentials.structure.legs.sum(torch.stack([sizes, sizes], 2).flatten(1)) + potentials.fields.abs()
    return 4 * reach.amax(1) < math.log(torch.finfo(sizes.dtype).max)


class _Target(NamedTuple):
    """Where a stage's messages go."""

    messages: Tensor
    blocks: list[BlockViews]


class _StageViews(NamedTuple):
    sources: Tensor
    stored: _Target  # into the state
    passing: _Target  # into the shared buffer, when nothing but the replies is needed: less to cache


class PairwiseUpdates:
    """Holds ``state`` ``[tiles, messages + fields + parameters, lanes]``; row r is lane ``r % lanes``."""

    def __init__(self, potentials: Potentials, start: Tensor | None, options: Sweeps, rule: Rule) -> None:
        structure, like = potentials.structure, potentials.fields
        self.slots = slots = plan_slots(structure, options.schedule == "parallel")
        self.sweeps = slot_sweeps(structure, options.schedule, options.seed)
        self.rule, self.damping, self.count = rule, options.damping, len(potentials)
        # The first stage of a sequential sweep gets no message from itself.
        self.first_sender = int(options.schedule == "sequential")
        numbers = (4 if isinstance(rule, IsingRatioRule) else 8) * len(slots)
        lanes = min(self.count, cache_rows(like, numbers, _CACHE_BYTES))
        for tile in range(tiles := -(-self.count // lanes)):
            rows = slice(tile * lanes, (tile + 1) * lanes)
            parts = self._packed(potentials.rows(rows), None if start is None else start[rows], lanes)
            if not tile:
                self.state = like.new_empty(tiles, sum(len(part) for part in parts), lanes)
            torch.cat(parts, out=self.state[tile])
        self._bind()

    def run(self, first: int, stop: int) -> Tensor:
        """Run the sweeps numbered ``first`` to ``stop - 1``, and give the last one's residual ``[B]``."""
        changes = []
        for messages, stages in self.tiles:
            for stage in stages[self.first_sender :]:
                self._reply(stage.stored)
            for index in range(first, stop - 1):
                self._reply(self._sweep(stages, index, store=index == stop - 2))
            old = messages.clone()
            self._sweep(stages, stop - 1, store=True)
            changes.append(self.rule.change(old, messages))
        # A sweep sends each message once, so damping scaled every change alike.
        return torch.cat(changes)[: self.count] / (1 - self.damping)

    def keep(self, rows: Tensor, moved: Tensor) -> None:
        """Keep ``rows``, which differ from ``0, 1, ...`` only at the positions ``moved``."""
        lanes, self.count = self.state.shape[2], len(rows)
        movers = rows[moved]
        self.state[moved // lanes, :, moved % lanes] = self.state[movers // lanes, :, movers % lanes]
        del self.tiles[-(-self.count // lanes) :]
        if self.count <= _NARROWING_SHARE * lanes:
            self.state = self.state[:1, :, : self.count].contiguous()
            self._bind()

    def messages(self, rows: Tensor | None = None) -> Tensor:
        held, lanes = self.state[:, : len(self.slots)].transpose(1, 2), self.state.shape[2]
        chosen = held.flatten(0, 1)[: self.count] if rows is None else held[rows // lanes, rows % lanes]
        return self.rule.decode(select(chosen, self.slots.of_legs, -1))

    def _packed(self, potentials: Potentials, start: Tensor | None, lanes: int) -> list[Tensor]:
        """A tile's messages, fields and parameters; spare lanes hold zeros."""

        def lanes_last(tensor: Tensor) -> Tensor:
            padded = pad(tensor, (0, 0, 0, lanes - len(tensor))) if len(tensor) < lanes else tensor
            return padded.T.contiguous()

        rule, slots = self.rule, self.slots
        fields = rule.encode(select(lanes_last(potentials.fields), slots.variables, 0))
        if start is None:
            messages = rule.encode(fields.new_zeros(1, lanes)).expand(len(slots), -1)
        else:
            messages = rule.encode(select(pad(lanes_last(start), (0, 0, 0, 1)), slots.legs, 0))
        return [messages, fields, *rule.parameters(lanes_last(potentials.weights), slots)]

    def _bind(self) -> None:
        """Cut the views that sweeps work on once, since a view costs about as much as a small operation."""
        slots, lanes = self.slots, self.state.shape[2]
        # Tiles take turns, so they share these two, which then stay cached. Padding reads the extra row.
        self.replies = self.rule.encode(self.state.new_zeros(len(slots) + 1, lanes))
        buffer = self.state.new_empty(max(len(stage.sources) for stage in slots.stages), lanes)

        def views(tile: Tensor, stage: Stage) -> _StageViews:
            _, fields, parameters = tile.tensor_split([len(slots), len(slots) + len(slots.variables)])
            stored, passing = _Target(tile[stage.slots], []), _Target(buffer[: len(stage.sources)], [])
            for block in stage.blocks:
                shape, start = (block.degree, -1, lanes), block.slots.start - stage.slots.start
                own = parameters.view(-1, len(slots), lanes)[:, block.slots].unflatten(1, shape[:2]).unbind()
                messages, replies = tile[block.slots].view(shape), self.replies[block.slots].view(shape)
                spare = buffer[start : block.slots.stop - stage.slots.start].view(shape)
                stored.blocks.append(BlockViews(own, fields[block.variables], messages, spare, replies))
                passing.blocks.append(stored.blocks[-1]._replace(messages=spare))
            return _StageViews(constant(stage.sources, tile), stored, passing)

        self.tiles = [
            (tile[: len(slots)], [views(tile, stage) for stage in slots.stages])
            for tile in self.state.unbind()
        ]

    def _sweep(self, stages: list[_StageViews], index: int, store: bool) -> _Target:
        """Returns the last step's target, whose replies only a further sweep needs."""
        target = None
        for number, sent in self.sweeps[index % len(self.sweeps)]:
            if target is not None:
                self._reply(target)
            sources, stored, passing = stages[number]
            if sent is None and not self.damping:
                target = stored if store else passing
                torch.index_select(self.replies, 0, sources, out=target.messages)
            else:
                target, new = stored, torch.index_select(self.replies, 0, sources, out=passing.messages)
                new = new.lerp_(stored.messages, self.damping) if self.damping else new
                stored.messages.copy_(
                    new if sent is None else new.where(constant(sent, new), stored.messages)
                )
        assert target is not None
        return target

    def _reply(self, target: _Target) -> None:
        for block in target.blocks:
            self.rule.reply(block)
