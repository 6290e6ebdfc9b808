"""Is a caption English? cld3 as in the paper (Appendix C), and word frequencies where it errs."""

from functools import cache
from typing import Any


def foreign_language(caption: str, method: str) -> str | None:
    """The code of the caption's language, or None if it passes as English."""
    if method == "any":
        return None
    guess = _cld3().FindLanguage(caption)
    if guess.language == "en":
        return None
    if method == "cld3":
        return str(guess.language)
    import wordfreq

    words = wordfreq.tokenize(caption, "en")
    known = sum(wordfreq.zipf_frequency(word, "en") > 1.5 for word in words)
    return None if known >= 0.75 * len(words) else str(guess.language)


@cache
def _cld3() -> Any:
    import gcld3

    return gcld3.NNetLanguageIdentifier(min_num_bytes=0, max_num_bytes=1000)
