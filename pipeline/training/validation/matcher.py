"""The overlap matcher's contrastive loss on edited copies of validation images."""

from pipeline.training.matcher import MatcherTrainer, Pool

VALIDATION_IMAGES = 256


def validate_matcher(trainer: MatcherTrainer, pool: Pool, step: int) -> dict[str, float]:
    loss = trainer.world.sum(trainer.loss_on(pool()).cpu())
    return {"val_loss": float(loss) / trainer.world.size}
