"""From each rank's backward pass to gradients that all agree on (appendix E.2).

A resblock's exchange starts as soon as its gradients are there, and moves on a phase whenever
another resblock's arrive. It overlaps the backward pass, in the same order on every rank.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch

from pipeline.distributed.reduction import Reducer, all_reduce_together, squared_norm
from pipeline.distributed.sharding import TABLES, ShardedPrior, local
from pipeline.numerics.gradient_scaling import count_exponents


@dataclass(frozen=True)
class Verdict:
    """The same on every rank. The lists have an entry for each resblock."""

    overflowed: list[bool]
    sound: list[bool]
    norm: float  # infinite if the update must be skipped
    totals: list[float]


def matrices_by_resblock(model: ShardedPrior) -> list[list[str]]:
    names, count = model.prior.matrices(), len(model.prior.resblocks)
    return [[name for name in names if name.startswith(f"blocks.{i}.")] for i in range(count)]


class GradientExchange:
    def __init__(self, model: ShardedPrior, reducers: Sequence[Reducer]) -> None:
        self._model, self._mesh, self._reducers = model, model.mesh, reducers
        self._matrices = matrices_by_resblock(model)
        self._whole = [name for name in model.parameters if name not in model.sharded]
        self._vectors = [
            [name for name in self._whole if name.startswith(f"blocks.{index}.")]
            for index in range(len(reducers))
        ]
        self._in_flight: list[Iterator[None]] = []
        self._uncompressed: dict[str, torch.Tensor] = {}
        self.exponents: dict[int, torch.Tensor] = {}
        for index, names in enumerate(self._matrices):
            for slot, name in enumerate(names):
                hook = partial(self._take, index, slot)
                model.parameters[name].register_post_accumulate_grad_hook(hook)

    def begin(self, step: int, passes: int, measure: bool) -> None:
        """Expect `passes` backward passes. With `measure`, fill `exponents` during them."""
        self._step, self._measuring = step, measure
        self._awaited = [passes * len(names) for names in self._matrices]
        if measure:
            self.exponents = {}

    @torch.no_grad()
    def _take(self, index: int, slot: int, parameter: torch.Tensor) -> None:
        """FSDP calls this after the reduce-scatter, which averages over the machine (step 1)."""
        assert parameter.grad is not None
        gradient, parameter.grad = local(parameter.grad), None
        if self._measuring:
            self.exponents[index] = count_exponents(gradient) + self.exponents.get(index, 0)
        self._reducers[index].add(slot, gradient, self._mesh.world.shards / self._scale(index))
        self._awaited[index] -= 1
        if self._awaited[index] == 0:
            self._in_flight.append(self._reducers[index].reduce(self._step))
            self._advance()

    def _advance(self) -> None:
        self._in_flight = [work for work in self._in_flight if next(work, True) is None]

    def _scale(self, index: int) -> float:
        return self._model.prior.resblocks[index].gradient_scale or 1.0

    def _reduce_uncompressed(self) -> Iterator[None]:
        """Step 8: gains, biases, embeddings and unembeddings, together and in float32."""
        gradients = self._uncompressed
        for name in [*TABLES, *self._whole]:
            parameter = self._model.parameters[name]
            assert parameter.grad is not None
            gradients[name], parameter.grad = local(parameter.grad), None
        for index, names in enumerate(self._vectors):
            if self._scale(index) != 1:
                torch._foreach_div_([gradients[name] for name in names], self._scale(index))
        if self._mesh.within is not None:
            torch._foreach_mul_([gradients[name] for name in TABLES], self._mesh.world.shards)
        yield from all_reduce_together([gradients[n] for n in self._whole], self._mesh.within)
        yield from all_reduce_together(list(gradients.values()), self._mesh.between)

    @torch.no_grad()
    def settle(self, figures: torch.Tensor) -> torch.Tensor:
        """Steps 8 to 10, with `figures` summed over ranks in the same message. See `verdict`."""
        self._in_flight.append(self._reduce_uncompressed())
        while self._in_flight:
            self._advance()
        world = self._mesh.world
        overflowed, tainted, squares = torch.stack([r.findings() for r in self._reducers]).T
        vectors = torch.stack([self._square(names) for names in self._vectors])
        # Every machine has the same shards by now, and every rank the same whole tensors.
        square = (squares.sum() + self._square(TABLES)).double() / world.machines
        square += self._square(self._whole).double() / world.size
        parts = [overflowed + ~vectors.isfinite(), tainted, square[None], figures]
        return world.sum(torch.cat([part.double() for part in parts]))

    def _square(self, names: Sequence[str]) -> torch.Tensor:
        return squared_norm([self._uncompressed[name] for name in names])

    def verdict(self, settled: Sequence[float]) -> Verdict:
        count = len(self._reducers)
        overflowed = [ranks > 0 for ranks in settled[:count]]
        sound = [settled[i] + settled[count + i] == 0 for i in range(count)]
        square, *totals = settled[2 * count :]
        norm = math.sqrt(square) if all(sound) and math.isfinite(square) else math.inf
        return Verdict(overflowed, sound, norm, totals)

    def gradients(self, verdict: Verdict) -> Iterator[tuple[str, torch.Tensor]]:
        """Steps 11 to 13, a resblock at a time. Run it to its end even if the update is skipped."""
        for names, reducer, sound in zip(
            self._matrices, self._reducers, verdict.sound, strict=True
        ):
            yield from zip(names, reducer.finish(sound), strict=sound)
        while self._uncompressed:
            yield self._uncompressed.popitem()
