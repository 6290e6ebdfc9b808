"""Learn the BPE's merges (section 2.2) from a stream of captions, in bounded memory."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from tokenizers import Tokenizer, models, trainers

from pipeline.core.errors import TesseraError
from pipeline.data.bpe import BYTES, FILE, Bpe, split_words

# The trainer merges characters, so each byte is shown to it as one.
LETTERS = [chr(0x100 + byte) for byte in range(BYTES)]
MEASURED_CAPTIONS = 100_000


def count_words(captions: Iterable[str], max_words: int) -> Counter[bytes]:
    """Exact until there are `max_words` different words; then the rarer half is forgotten."""
    counts: Counter[bytes] = Counter()
    for caption in captions:
        counts.update(split_words(caption))
        if len(counts) > max_words:
            counts = Counter(dict(counts.most_common(max_words // 2)))
    return counts


def _corpus(counts: Counter[bytes]) -> Iterator[list[str]]:
    """The trainer takes no counts, so words are repeated, in batches of bounded size."""
    for word, count in counts.items():
        spelled = "".join(LETTERS[byte] for byte in word)
        for start in range(0, count, 10_000):
            yield [spelled] * min(10_000, count - start)


def learn_bpe(counts: Counter[bytes], vocabulary_size: int, min_count: int) -> Bpe:
    """The vocabulary comes out smaller if too few pairs occur `min_count` times."""
    tokenizer = Tokenizer(models.BPE())
    trainer = trainers.BpeTrainer(
        vocab_size=vocabulary_size,
        min_frequency=min_count,
        initial_alphabet=LETTERS,
        show_progress=False,
    )
    tokenizer.train_from_iterator(_corpus(counts), trainer)
    merges = json.loads(tokenizer.to_str())["model"]["merges"]
    return Bpe([(_bytes_of(left), _bytes_of(right)) for left, right in merges])


def _bytes_of(letters: str) -> bytes:
    return bytes(ord(letter) - ord(LETTERS[0]) for letter in letters)


def existing_bpe(given: str) -> Bpe:
    """From an exported model, another project, a stage's output, or the BPE's own folder."""
    root = Path(given).expanduser()
    for folder in (root / "bpe", root / "outputs/train_bpe/model", root / "model", root):
        if (folder / FILE).is_file():
            return Bpe.load(folder)
    raise TesseraError(
        f"train_bpe.start_from: there is no BPE in {given}. Name a folder written by "
        "`tessera export`, or a copy of outputs/train_bpe/model."
    )


def caption_lengths(bpe: Bpe, captions: Iterable[list[str]]) -> dict[str, float]:
    """Figures to choose the prior's text length by."""
    measured = islice(chain.from_iterable(captions), MEASURED_CAPTIONS)
    lengths = sorted(len(bpe.encode(caption)) for caption in measured)
    return {
        "tokens_mean": sum(lengths) / len(lengths),
        "tokens_p99": lengths[len(lengths) * 99 // 100],
        "tokens_max": lengths[-1],
    }
