"""The optimiser of every trainer: clip the gradient, take AdamW's or Muon's step, and store."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

import torch

from pipeline.core.devices import is_cpu
from pipeline.core.seeds import derive_seed
from pipeline.numerics.adamw import AdamWStep, adamw_update
from pipeline.numerics.formats import SIGNED, UNSIGNED
from pipeline.numerics.muon import MuonStep, muon_update
from pipeline.numerics.stochastic_rounding import FLOAT16, round_stochastically

VALUES_AT_ONCE = 1 << 22  # bounds the gradients and float32 copies that exist together

Gradients = Iterable[tuple[str, torch.Tensor]]


@dataclass(frozen=True)
class Hyperparameters:
    betas: tuple[float, float] = (0.9, 0.999)
    epsilon: float = 1e-8
    weight_decay: float = 0.0
    decay_vectors: bool = False  # whether gains and biases are decayed too
    clip_norm: float | None = None
    variance_clip: float | None = None
    muon_momentum: float = 0.9


class Optimizer:
    """The arithmetic is float32. What is stored in 16 bits is rounded once, stochastically.

    Weights may be float16. Those named in `compact` keep their mean in 1-6-9 and their variance
    in 0-6-10 (appendix B.2). `seed` must be the same wherever a copy of a weight is held.
    """

    def __init__(
        self,
        weights: Mapping[str, torch.Tensor],
        hyperparameters: Hyperparameters,
        compact: Collection[str] = (),
        seed: int = 0,
    ) -> None:
        self._weights = {name: weight.detach() for name, weight in weights.items()}
        self._settings, self._seed = hyperparameters, seed
        self._muon_factors: dict[str, float] = {}
        self._muon_dtype = torch.float32
        self.counts = dict.fromkeys(weights, 0)  # each weight's updates so far
        self.means, self.variances = (
            {
                name: torch.zeros_like(w, dtype=torch.int16 if name in compact else torch.float32)
                for name, w in weights.items()
            }
            for _ in range(2)
        )

    def use_muon(
        self, names: Iterable[str], factor: float | None, compute: torch.dtype = torch.float32
    ) -> None:
        """These weights take Muon's step at `factor` times the rate, unless that is None.

        Where the model `compute`s in bfloat16, so does the orthogonalisation.
        """
        self._muon_dtype = compute if compute == torch.bfloat16 else torch.float32
        self._muon_factors = dict.fromkeys(names, factor) if factor else {}

    @torch.no_grad()
    def step(self, gradients: Gradients, rate: float, norm: float, loss_scale: float = 1) -> None:
        """`gradients` are `loss_scale` times the true ones, whose joint norm is `norm`.

        They are overwritten, and may be lazy. A weight that has none stays as it is.
        """
        clipping = max(1.0, norm / (self._settings.clip_norm or math.inf))
        for group in _in_groups(gradients):
            if loss_scale * clipping != 1:
                torch._foreach_div_(list(group.values()), loss_scale * clipping)
            self._update(group, rate, norm / clipping)

    def _update(self, gradients: dict[str, torch.Tensor], rate: float, norm: float) -> None:
        settings, adamw, muon = self._settings, {}, {}
        for name, gradient in gradients.items():
            self.counts[name] += 1
            weight, mean = self._weights[name].float(), self.means[name]
            if compact := mean.dtype == torch.int16:
                mean = SIGNED.decode(mean)
            decay = settings.weight_decay if settings.decay_vectors or weight.ndim > 1 else 0.0
            if factor := self._muon_factors.get(name):
                muon[name] = MuonStep(weight, gradient, mean, factor * rate, decay)
                continue
            variance = UNSIGNED.decode(self.variances[name]) if compact else self.variances[name]
            if gradient.stride() != weight.stride():
                gradient = torch.empty_like(weight).copy_(gradient)
            clip = self._reachable_clip(gradient, norm)
            adamw[name] = AdamWStep(
                weight, gradient, mean, variance, self.counts[name], decay, clip
            )
        muon_update(muon.values(), self._muon_dtype, settings.muon_momentum)
        adamw_update(adamw.values(), rate, settings.betas, settings.epsilon)
        for name, by_muon in muon.items():
            self._store(name, by_muon.weight, by_muon.mean)
        for name, by_adamw in adamw.items():
            self._store(name, by_adamw.weight, by_adamw.mean, by_adamw.variance)

    def _reachable_clip(self, gradient: torch.Tensor, norm: float) -> float | None:
        """To look at the gradient itself would stall a GPU."""
        clip = self._settings.variance_clip
        if clip is None or norm**2 <= clip:
            return None
        return None if is_cpu(gradient.device) and gradient.norm() ** 2 <= clip else clip

    def _store(
        self,
        name: str,
        weight: torch.Tensor,
        mean: torch.Tensor,
        variance: torch.Tensor | None = None,
    ) -> None:
        """Write the float32 copies of 16-bit tensors back. The others were updated in place."""

        def seed(part: str) -> int:
            return derive_seed(self._seed, "rounding", part, name, self.counts[name])

        if weight is not self._weights[name]:
            self._weights[name].copy_(round_stochastically(weight, *FLOAT16, seed("weight")))
        if mean is not self.means[name]:
            self.means[name].copy_(SIGNED.encode_stochastically(mean, seed("mean")))
        if variance is not None and variance is not self.variances[name]:
            self.variances[name].copy_(UNSIGNED.encode_stochastically(variance, seed("variance")))


def squared_norm(tensors: Iterable[torch.Tensor]) -> torch.Tensor:
    return torch.stack(torch._foreach_norm(list(tensors), dtype=torch.float32)).square().sum()


def _in_groups(gradients: Gradients) -> Iterator[dict[str, torch.Tensor]]:
    group, values = {}, 0
    for name, gradient in gradients:
        group[name], values = gradient, values + gradient.numel()
        if values >= VALUES_AT_ONCE:
            yield group
            group, values = {}, 0
    if group:
        yield group
