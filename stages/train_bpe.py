"""Learn the text vocabulary from the training captions."""

from itertools import chain

from pipeline.core.progress import progress
from pipeline.data.bpe_training import caption_lengths, count_words, existing_bpe, learn_bpe
from pipeline.data.shards import Split
from pipeline.runner.stage import Stage, run


def main(stage: Stage) -> None:
    params = stage.params.train_bpe
    train = Split(stage.input("filter_pairs"), "train")
    if params.start_from is None:
        captions = chain.from_iterable(progress(train.captions(), "counting words", len(train)))
        counts = count_words(captions, params.max_words)
        bpe = learn_bpe(counts, params.vocabulary_size, params.min_count)
    else:
        bpe = existing_bpe(params.start_from)
    bpe.save(stage.output / "model")
    lengths = caption_lengths(bpe, train.captions())
    stage.write_metrics({"vocabulary_size": bpe.vocabulary_size, **lengths})


if __name__ == "__main__":
    run("train_bpe", main)
