"""PowerSGD for one resblock's matrix shards (section 2.5). Step numbers are appendix E.2's."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import torch
import torch.distributed as dist

from pipeline.config.train_prior import Compression
from pipeline.core.devices import float64_device
from pipeline.core.seeds import derive_seed
from pipeline.distributed.mesh import Mesh
from pipeline.distributed.reduction import Reducer, all_reduce_169
from pipeline.numerics.formats import SIGNED


def orthogonalize(p: torch.Tensor, epsilon: float) -> torch.Tensor:
    """Step 5. LAPACK and cuSOLVER both compute QR by Householder reflections."""
    shifted = p + epsilon * torch.eye(p.shape[-2], p.shape[-1], device=p.device)
    orthonormal: torch.Tensor = torch.linalg.qr(shifted.to(float64_device(p.device))).Q
    return orthonormal.to(p.device)


@lru_cache(maxsize=4)
def gaussian(rows: int, rank: int, seed: int, device: torch.device) -> torch.Tensor:
    """Drawn on the CPU, so that every machine has the same. Matrices of one shape share it."""
    generator = torch.Generator().manual_seed(derive_seed(seed, "powersgd", rows, rank))
    return torch.randn(rows, rank, generator=generator).to(device)


class PowerSgd(Reducer):
    """A resblock's matrices have one shape, so they are stacked and their factors sent together."""

    def __init__(
        self, shards: Sequence[torch.Tensor], params: Compression, mesh: Mesh, seed: int
    ) -> None:
        self._params, self._mesh, self._seed = params, mesh, seed
        self._device = shards[0].device
        rows, columns = shards[0].shape
        self._transposed = rows > columns  # P takes the short side: less to orthogonalize
        self._long_side = max(rows, columns)
        self.rank = params.shard_rank(mesh.world.ranks_per_machine, rows, columns)
        self.errors = shards[0].new_zeros(len(shards), rows, columns, dtype=torch.int16)
        self._overflowed = shards[0].new_zeros((), dtype=torch.bool)
        self.warm_q: torch.Tensor | None = None
        if params.q_policy == "warm_start":
            self.warm_q = self._gaussian(seed).repeat(len(shards), 1, 1)

    def add(self, slot: int, gradient: torch.Tensor, factor: float) -> None:
        """Step 2: a finite gradient goes straight into the error buffer."""
        gradient = gradient.float() * factor
        finite = gradient.sum().isfinite()
        self._overflowed |= ~finite
        total = SIGNED.decode(self.errors[slot]).add_(gradient.masked_fill_(~finite, 0))
        self.errors[slot] = SIGNED.encode(total)

    def reduce(self, step: int) -> Iterator[None]:
        """Steps 3 to 7. Only 16-bit tensors are held while the factors travel."""
        group, params = self._mesh.between, self._params
        summed = yield from all_reduce_169(self._project(step), group)
        p = SIGNED.encode(orthogonalize(SIGNED.decode(summed), params.epsilon))
        q = yield from all_reduce_169(self._own_q(SIGNED.decode(p)), group)
        self._factors = (p, q)

    def statistics(self) -> torch.Tensor:
        """Steps 9 and 10. P is orthonormal, so Q has the gradient's norm."""
        square = SIGNED.decode(self._factors[1]).square().sum() * self._params.q_divisor**2
        return torch.stack([self._overflowed, ~self._clean.all() | ~square.isfinite(), square])

    def finish(self, finite: bool) -> Sequence[torch.Tensor]:
        """Steps 11 and 12. A buffer is zeroed only if it holds nonfinite values itself."""
        p, q = map(SIGNED.decode, self._factors)
        del self._factors
        self._overflowed.zero_()
        if not self._params.error_feedback:
            self.errors.zero_()
        elif finite:
            self._subtract_from_errors(p, q)
        else:
            self.errors.masked_fill_(~self._clean[:, None, None], 0)
        if not finite:
            return []
        self._warm_start(q)
        return self._decompress(p, q).unbind()

    def _subtract_from_errors(self, p: torch.Tensor, q: torch.Tensor) -> None:
        """Either rule takes the whole gradient out of the buffers' sum.

        The paper's `mean` takes an equal share from each. What sets one machine's buffer apart
        then never leaves it, and grows until 1-6-9 rounds new gradients away beside it.
        """
        machines = self._mesh.world.machines
        if self._params.error_update == "local" and machines > 1:
            # As it was sent. Computing it again spares holding it through the backward pass.
            share = SIGNED.decode(SIGNED.encode(self._own_q(p), saturate=True))
        else:
            share = q / machines
        remaining = SIGNED.decode(self.errors).sub_(self._decompress(p, share))
        self.errors.copy_(SIGNED.encode(remaining))

    def summed_errors(self) -> Sequence[torch.Tensor]:
        """All that a checkpoint needs, since error correction depends on the sum alone."""
        total = SIGNED.decode(self.errors)
        if self._mesh.between is not None:
            dist.all_reduce(total, group=self._mesh.between)
        return total.cpu().unbind()

    def share_errors(self, sums: Sequence[torch.Tensor]) -> None:
        for error, total in zip(self.errors, sums, strict=True):
            error.copy_(SIGNED.encode(total.to(self._device) / self._mesh.world.machines))

    def _matrices(self) -> torch.Tensor:
        matrices = SIGNED.decode(self.errors)
        return matrices.mT if self._transposed else matrices

    def _own_q(self, p: torch.Tensor) -> torch.Tensor:
        return self._matrices().mT @ p / self._params.q_divisor

    def _decompress(self, p: torch.Tensor, q: torch.Tensor) -> torch.Tensor:
        left, right = (q, p) if self._transposed else (p, q)
        return (left @ right.mT).mul_(self._params.q_divisor)

    def _project(self, step: int) -> torch.Tensor:
        matrices = self._matrices()
        self._clean = matrices.sum((1, 2)).isfinite()
        q = self.warm_q
        if q is None:
            resampled = self._params.q_policy == "resample"
            q = self._gaussian(derive_seed(self._seed, step) if resampled else self._seed)
        return matrices @ q / self._params.p_divisor

    def _gaussian(self, seed: int) -> torch.Tensor:
        return gaussian(self._long_side, self.rank, seed, self._device)

    def _warm_start(self, q: torch.Tensor) -> None:
        """Columns are brought to a Gaussian's length, or epsilon would swamp the next P."""
        if self.warm_q is not None:
            lengths = q.norm(dim=1, keepdim=True) / self._long_side**0.5
            self.warm_q.copy_(torch.where(lengths > 0, q / lengths, self.warm_q))
