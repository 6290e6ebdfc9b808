"""From each rank's backward pass to gradients that all agree on (appendix E.2).

A resblock's exchange starts as soon as its gradients are there, and moves on a phase whenever
another resblock's arrive. It overlaps the backward pass, in the same order on every rank.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch

from pipeline.core.devices import float64_device
from pipeline.distributed.reduction import Reducer, all_reduce_together
from pipeline.distributed.sharding import ShardedPrior, local
from pipeline.numerics.gradient_scaling import count_exponents
from pipeline.numerics.optimizer import squared_norm


@dataclass(frozen=True)
class GradientSummary:
    """The same on every rank. The first two lists have an entry for each resblock."""

    overflowed: list[bool]  # its scale is too large
    finite: list[bool]  # neither its gradients nor its error buffers hold Inf or NaN
    norm: float  # infinite if the update must be skipped
    figures: list[float]  # those given to `wait`, summed over ranks

    @classmethod
    def read(cls, sums: torch.Tensor, resblocks: int) -> "GradientSummary":
        """Here the host waits for the backward pass."""
        values = sums.tolist()
        overflowed = [ranks > 0 for ranks in values[:resblocks]]
        finite = [values[i] + values[resblocks + i] == 0 for i in range(resblocks)]
        square, *figures = values[2 * resblocks :]
        norm = math.sqrt(square) if all(finite) and math.isfinite(square) else math.inf
        return cls(overflowed, finite, norm, figures)


def matrices_by_resblock(model: ShardedPrior) -> list[list[str]]:
    names, count = model.prior.matrices(), len(model.prior.resblocks)
    return [[name for name in names if name.startswith(f"blocks.{i}.")] for i in range(count)]


class GradientExchange:
    def __init__(self, model: ShardedPrior, reducers: Sequence[Reducer]) -> None:
        self._model, self._mesh, self._reducers = model, model.mesh, reducers
        self._matrices = matrices_by_resblock(model)
        self._tables = model.tables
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

    def begin(self, step: int, passes: int, scales: Sequence[float], measure: bool) -> None:
        """Expect `passes` backward passes under these scales. With `measure`, fill `exponents`."""
        self._step, self._scales, self._measuring = step, scales, measure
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
        factor = self._mesh.world.ranks_per_machine / self._scales[index]
        self._reducers[index].add(slot, gradient, factor)
        self._awaited[index] -= 1
        if self._awaited[index] == 0:
            self._in_flight.append(self._reducers[index].reduce(self._step))
            self._advance()

    def _advance(self) -> None:
        self._in_flight = [work for work in self._in_flight if next(work, True) is None]

    def _reduce_uncompressed(self) -> Iterator[None]:
        """Step 8: gains, biases, embeddings and unembeddings, together and in float32."""
        gradients = self._uncompressed
        for name in [*self._tables, *self._whole]:
            parameter = self._model.parameters[name]
            assert parameter.grad is not None
            gradients[name], parameter.grad = local(parameter.grad), None
        for names, scale in zip(self._vectors, self._scales, strict=True):
            if scale != 1:
                torch._foreach_div_([gradients[name] for name in names], scale)
        if self._mesh.within is not None:
            torch._foreach_mul_(
                [gradients[name] for name in self._tables], self._mesh.world.ranks_per_machine
            )
        yield from all_reduce_together([gradients[n] for n in self._whole], self._mesh.within)
        yield from all_reduce_together(list(gradients.values()), self._mesh.between)

    @torch.no_grad()
    def wait(self, figures: torch.Tensor) -> GradientSummary:
        """Steps 8 to 10. This rank's `figures` are summed over ranks in the same message."""
        self._in_flight.append(self._reduce_uncompressed())
        while self._in_flight:
            self._advance()
        world = self._mesh.world
        overflowed, tainted, squares = torch.stack([r.statistics() for r in self._reducers]).T
        vectors = torch.stack([self._square(names) for names in self._vectors])
        # Every machine has the same parameter shards by now, and every rank the same whole tensors.
        square = (squares.sum() + self._square(self._tables)) / world.machines
        square += self._square(self._whole) / world.size
        own = torch.cat([overflowed + ~vectors.isfinite(), tainted, square[None], figures])
        sums = world.sum(own.to(float64_device(own.device)).double())
        return GradientSummary.read(sums, len(self._reducers))

    def _square(self, names: Sequence[str]) -> torch.Tensor:
        return squared_norm([self._uncompressed[name] for name in names])

    def gradients(self, summary: GradientSummary) -> Iterator[tuple[str, torch.Tensor]]:
        """Steps 11 to 13, a resblock at a time."""
        for names, reducer, finite in zip(
            self._matrices, self._reducers, summary.finite, strict=True
        ):
            yield from zip(names, reducer.finish(finite), strict=finite)
        while self._uncompressed:
            yield self._uncompressed.popitem()

    def discard(self, summary: GradientSummary) -> None:
        """End a step whose update is skipped. The error buffers are still brought up to date."""
        for _ in self.gradients(summary):
            pass
