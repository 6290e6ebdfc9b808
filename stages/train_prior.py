"""Train the transformer that models text and image tokens as one stream."""

from pipeline.data.bpe import Bpe
from pipeline.runner.stage import Stage, run
from pipeline.training.loop import train
from pipeline.training.prior import PriorTask


def main(stage: Stage) -> None:
    params, tokens = stage.params.train_prior, stage.input("tokenize_images")
    bpe, dvae = Bpe.load(stage.input("train_bpe") / "model"), stage.input("train_dvae") / "model"
    task = PriorTask(params, tokens, bpe, dvae, stage.params.seed, stage.world, stage.tracker)
    history = train(task, params, stage, ["preview_captions"], starting_weights=task.origin)

    task.average.overwrite_weights()
    validation = {name: value for name, value in history.validation[-1].items() if name != "step"}
    parameters = sum(parameter.numel() for parameter in task.model.parameters.values())
    stage.write_metrics({**validation, **task.held_out_losses("test"), "parameters": parameters})
    task.save(stage.output / "model")


if __name__ == "__main__":
    run("train_prior", main, parallel=True)
