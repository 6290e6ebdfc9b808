"""Train the discrete VAE that turns images into grids of codes."""

from pipeline.models.dvae.store import save_dvae
from pipeline.runner.stage import Stage, run
from pipeline.training.dvae import DvaeTrainer, initial_dvae
from pipeline.training.loop import train


def main(stage: Stage) -> None:
    params, seed = stage.params.train_dvae, stage.params.seed
    dvae, origin = initial_dvae(params, stage.params.data.image_size, seed)
    trainer = DvaeTrainer(
        dvae, params, stage.input("filter_pairs"), seed, stage.world, stage.tracker
    )
    history = train(trainer, params, stage.training_run(starting_weights=origin), trainer.validate)
    stage.write_history(history)

    trainer.average.overwrite_weights()
    validation = {name: value for name, value in history.validation[-1].items() if name != "step"}
    stage.write_metrics(trainer.quality("test", params.steps) | validation)
    if stage.world.is_main:
        save_dvae(stage.output / "model", dvae)
        trainer.reconstructions("test").save(stage.output / "reconstructions.png")
        stage.tracker.log_artifact(stage.output / "reconstructions.png")


if __name__ == "__main__":
    run("train_dvae", main, parallel=True)
