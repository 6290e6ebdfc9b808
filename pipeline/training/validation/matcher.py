"""The overlap matcher's contrastive loss on edited copies of validation images."""

from pipeline.training.matcher import MatcherTrainer


def validate_matcher(trainer: MatcherTrainer, step: int) -> dict[str, float]:
    loss = trainer.world.sum(trainer.loss_on(trainer.validation_pool()).cpu())
    return {"val_loss": float(loss) / trainer.world.size}
