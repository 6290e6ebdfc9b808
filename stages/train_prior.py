"""Train the transformer that models text and image tokens as one stream."""

from pipeline.data.bpe import Bpe
from pipeline.runner.stage import Stage, run
from pipeline.training.loop import train
from pipeline.training.prior import PriorTrainer


def main(stage: Stage) -> None:
    params, tokens = stage.params.train_prior, stage.input("tokenize_images")
    bpe, dvae = Bpe.load(stage.input("train_bpe") / "model"), stage.input("train_dvae") / "model"
    trainer = PriorTrainer(params, tokens, bpe, dvae, stage.params.seed, stage.world, stage.tracker)
    training = stage.training_run(["preview_captions"], starting_weights=trainer.origin)
    history = train(trainer, params, training, trainer.validate, trainer.diagnostics)
    stage.write_history(history)

    trainer.average.overwrite_weights()
    validation = {name: value for name, value in history.validation[-1].items() if name != "step"}
    parameters = sum(parameter.numel() for parameter in trainer.model.parameters.values())
    stage.write_metrics({**validation, **trainer.held_out_losses("test"), "parameters": parameters})
    trainer.save(stage.output / "model")


if __name__ == "__main__":
    run("train_prior", main, parallel=True)
