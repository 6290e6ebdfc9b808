"""Train the discrete VAE that turns images into grids of codes."""

from pipeline.models.dvae.store import save_dvae
from pipeline.runner.stage import Stage, run
from pipeline.training.dvae import DvaeTask, initial_dvae
from pipeline.training.loop import train


def main(stage: Stage) -> None:
    params, seed = stage.params.train_dvae, stage.params.seed
    dvae, origin = initial_dvae(params, stage.params.data.image_size, seed)
    task = DvaeTask(dvae, params, stage.input("filter_pairs"), seed, stage.world, stage.tracker)
    history = train(task, params, stage, starting_weights=origin)

    task.average.overwrite_weights()
    validation = {name: value for name, value in history.validation[-1].items() if name != "step"}
    stage.write_metrics(task.quality("test", params.steps) | validation)
    if stage.world.is_main:
        save_dvae(stage.output / "model", dvae)
        task.reconstructions("test").save(stage.output / "reconstructions.png")
        stage.tracker.log_artifact(stage.output / "reconstructions.png")


if __name__ == "__main__":
    run("train_dvae", main, parallel=True)
