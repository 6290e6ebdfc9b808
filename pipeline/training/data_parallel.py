"""Training with a whole copy of the model on each rank: AdamW, global loss scaling, averaging."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn
from torch.optim.adamw import adamw

from pipeline.core.world import World
from pipeline.numerics.muon import MuonStep, muon_update
from pipeline.training.averaging import IterateAverage
from pipeline.training.loop import Trainer

INITIAL_LOSS_SCALE = 2.0**16
LOSS_SCALE_GROWTH_INTERVAL = 2000


class DataParallelTrainer(Trainer):
    """Subclasses set `batches` and define `loss`, `learning_rate` and `validate`.

    Seed torch alike on all ranks before building the model. Gradients are averaged over ranks,
    and the model must keep no state outside its parameters.
    """

    def __init__(
        self,
        model: nn.Module,
        world: World,
        dtype: torch.dtype,
        betas: tuple[float, float] = (0.9, 0.999),
        epsilon: float = 1e-8,
        weight_decay: float = 0.0,
        decay_vectors: bool = False,
        clip_norm: float | None = None,
        average_decay: float = 0.0,
    ) -> None:
        self.world, self.dtype = world, dtype
        self._betas, self._epsilon, self._clip_norm = betas, epsilon, clip_norm
        model.to(world.device)
        self._weights = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self._decays = {
            name: weight_decay if decay_vectors or weight.ndim > 1 else 0.0
            for name, weight in self._weights.items()
        }
        self._means = {name: torch.zeros_like(p) for name, p in self._weights.items()}
        self._variances = {name: torch.zeros_like(p) for name, p in self._weights.items()}
        self._counts = {name: torch.zeros(1, device=world.device) for name in self._weights}
        self.average = IterateAverage(self._weights, average_decay)
        self.loss_scale = INITIAL_LOSS_SCALE if dtype == torch.float16 else 1.0
        self._clean_steps = 0
        self._muon_factors: dict[str, float] = {}

    def use_muon(self, factor: float | None, chosen: Callable[[str, torch.Tensor], bool]) -> None:
        """The chosen weights take Muon's update, at `factor` times the rate, and not AdamW's."""
        if factor:
            self._muon_factors = {n: factor for n, w in self._weights.items() if chosen(n, w)}

    @abstractmethod
    def loss(self, batch: Any, step: int) -> tuple[torch.Tensor, Mapping[str, Any]]:
        """The mean loss over this rank's batch, and scalars to log. Compute in `self.dtype`."""

    @abstractmethod
    def learning_rate(self, step: int) -> float: ...

    def update(self, batch: Any, step: int) -> dict[str, float]:
        loss, figures = self.loss(batch, step)
        (loss * self.loss_scale).backward()
        gradients = {name: p.grad for name, p in self._weights.items() if p.grad is not None}
        with torch.no_grad():
            self._average_over_ranks(list(gradients.values()))
            norm = torch.nn.utils.get_total_norm(gradients.values(), foreach=True)
            finite = bool(norm.isfinite())
            logged = {"loss": loss, **figures, "gradient_norm": norm / self.loss_scale}
            if finite:
                clipping = max(1.0, float(logged["gradient_norm"]) / (self._clip_norm or torch.inf))
                self._apply(gradients, self.loss_scale * clipping, self.learning_rate(step))
                self.average.update()
            means = self.world.sum(torch.tensor([float(v) for v in logged.values()]).double())
        for weight in self._weights.values():
            weight.grad = None
        metrics = dict(zip(logged, (means / self.world.size).tolist(), strict=True))
        if self.dtype == torch.float16:
            self._adjust_loss_scale(finite)
            metrics |= {"loss_scale": self.loss_scale, "skipped": float(not finite)}
        return metrics | {"learning_rate": self.learning_rate(step)}

    def _average_over_ranks(self, gradients: list[torch.Tensor]) -> None:
        """One flat reduction in a fixed order, so that a resumed run rounds as an unbroken one."""
        if self.world.size > 1:
            flat = self.world.sum(torch.cat([g.flatten() for g in gradients])) / self.world.size
            parts = flat.split([gradient.numel() for gradient in gradients])
            for gradient, part in zip(gradients, parts, strict=True):
                gradient.copy_(part.view(gradient.shape))

    def _apply(self, gradients: dict[str, torch.Tensor], divisor: float, rate: float) -> None:
        if divisor != 1:
            torch._foreach_div_(list(gradients.values()), divisor)
        muon_update(
            MuonStep(self._weights[n], gradient, self._means[n], factor * rate, self._decays[n])
            for n, factor in self._muon_factors.items()
            if (gradient := gradients.pop(n, None)) is not None
        )
        for decay in set(self._decays.values()):
            names = [name for name in gradients if self._decays[name] == decay]
            adamw(
                [self._weights[name] for name in names],
                [gradients[name] for name in names],
                [self._means[name] for name in names],
                [self._variances[name] for name in names],
                [],
                [self._counts[name] for name in names],
                fused=True,
                amsgrad=False,
                beta1=self._betas[0],
                beta2=self._betas[1],
                lr=rate,
                weight_decay=decay,
                eps=self._epsilon,
                maximize=False,
            )

    def _adjust_loss_scale(self, finite: bool) -> None:
        self._clean_steps = self._clean_steps + 1 if finite else 0
        if not finite:
            self.loss_scale /= 2
        elif self._clean_steps % LOSS_SCALE_GROWTH_INTERVAL == 0:
            self.loss_scale *= 2

    def state(self) -> tuple[dict[str, torch.Tensor], dict[str, Any]]:
        groups: dict[str, Mapping[str, torch.Tensor]] = {
            "weight": self._weights,
            "mean": self._means,
            "variance": self._variances,
            "count": self._counts,
            "average": self.average.tensors(),
        }
        tensors = {
            f"{group}.{name}": tensor.detach()
            for group, members in groups.items()
            for name, tensor in members.items()
        }
        return tensors, {
            "averaged": self.average.count,
            "loss_scale": self.loss_scale,
            "clean_steps": self._clean_steps,
        }

    def restore(self, tensors: dict[str, torch.Tensor], scalars: dict[str, Any]) -> None:
        self.average.count = scalars["averaged"]
        self.loss_scale = scalars["loss_scale"]
        self._clean_steps = scalars["clean_steps"]
