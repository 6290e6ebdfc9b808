"""How much of a caption says nothing about the picture (the paper's Appendix C)."""

import re
from collections.abc import Sequence

_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t(?:ember)?)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? )"
_ORDINAL = (
    r"(?:(?:twenty|thirty)[- ])?(?:first|second|third|fourth|fifth|sixth|seventh|eighth|ninth)"
    r"|tenth|eleventh|twelfth|(?:thir|four|fif|six|seven|eigh|nine)teenth|twentieth|thirtieth"
)
_DAY = rf"(?:the )?(?:[0-3]?\d(?:st|nd|rd|th|\.)?|{_ORDINAL})"
_YEAR = r"(?:(?:18|19|20)\d\d|['’]\d\d)"
_TIME = r"\d\d?[:.]\d\d(?:[:.]\d\d)?(?: ?[ap]\.?m\.?|z)?(?:[+-]\d\d:?\d\d| utc| gmt)?"
_DATE = "|".join(
    [
        rf"{_DAY}(?: of)?[ ./-]?{_MONTH}(?:,?[ ./-]?(?:{_YEAR}|\d\d))?",
        rf"{_MONTH}[ ./-]?{_DAY}(?:,?[ ./-]?{_YEAR})?",
        rf"{_YEAR},?[ ./-]{_MONTH}(?:[ ./-]{_DAY})?",
        rf"{_MONTH}(?:,| of)?[ ./-]?{_YEAR}",
        rf"{_YEAR}[-/.:_ ][01]?\d[-/.:_ ][0-3]?\d",
        r"[0-3]?\d[-/.] ?[0-3]?\d[-/.] ?(?:\d{4}|\d\d)",
        rf"[01]?\d/{_YEAR}|{_YEAR}(?:[01]\d[0-3]\d(?:[_-]?\d{{6,9}})?)?",
    ]
)
_VERB = r"(?:(?:taken|photographed|shot|captured|uploaded|posted|created|scanned|date):? )"
_DATE_AND_TIME = rf"(?:{_VERB}(?:(?:on|in) )?)?{_WEEKDAY}?(?:{_DATE})(?:(?:,? at |,? |t){_TIME})?"
_EXTENSION = r"\.(?:jpe?g|png|gif|bmp|tiff?|webp|avif|hei[cf]|cr[23]|nef|arw|dng|raw)"
_CAMERA_FILE = (
    r"_?(?:img|image|dsc[nf]?|dcim|dcp|pict?|pxl|mvimg|gopr|dji|cimg|imgp|sam|mg|photo|scan)"
    rf"[ _-]?e?\d[\w-]{{0,40}}(?: ?\(\d+\))?(?:{_EXTENSION})?|p\d{{7}}(?:{_EXTENSION})?"
    rf"|(?:screen ?shot|whatsapp image)(?= \d)|[\w-]{{1,80}}{_EXTENSION}"
)
_ADDRESS = (
    r"(?:https?://|www\.)\S+"
    r"|(?:[\w.+-]{1,64}@)?(?:[\w-]{1,63}\.){1,4}(?:com|org|net|edu|gov|io|co\.uk)(?:/\S*)?"
)
PATTERNS = re.compile(
    rf"(?<!\w)(?:{_ADDRESS}|{_CAMERA_FILE}|{_DATE_AND_TIME}|(?:at )?{_TIME})(?!\w)", re.IGNORECASE
)
# Each of PATTERNS holds one of these, and most captions hold none.
_CLUE = re.compile(r"\d|\.\w|://|(?:first|second|third|th) ?(?:of|$|,)", re.IGNORECASE)
# The name that a credit introduces: "Photo by Ana de Sousa", "taken with a Canon EOS 5D".
_CREDIT_ENDINGS = ("by", "of", "with", "my", "credit", "copyright", "©", "shot on", ":")
_NAME = re.compile(
    r"[ :]*(?:(?:©|\([cC]\)|\d{4}|an?|my) ){0,4}"
    r"(?:(?:(?:de|van|von|der|da|on) )?(?:[A-ZÀ-Þ\d@]|i[A-Z])[\w.'’-]*[ /]*){1,4}"
)
# Without capitals, a name is told from "photo by the lake" only by being all that is left.
_LOWER_CASE_NAME = re.compile(r" (?!(?:the|an?|my|our) )[\w.'’-]+ [\w.'’-]+$")


class Boilerplate:
    def __init__(self, phrases: Sequence[str]) -> None:
        longest_first = sorted(filter(str.strip, phrases), key=len, reverse=True)
        choices = "|".join(_phrase_pattern(phrase) for phrase in longest_first)
        self._phrases = re.compile(rf"(?<!\w)(?:{choices or '(?!)'})", re.IGNORECASE)

    def share(self, caption: str) -> float:
        """Of the letters and digits: those in dates, file names, addresses, phrases and credits."""
        spans = [m.span() for m in PATTERNS.finditer(caption)] if _CLUE.search(caption) else []
        for match in self._phrases.finditer(caption):
            credit = match[0].lower().endswith(_CREDIT_ENDINGS)
            name = _NAME.match(caption, match.end()) if credit else None
            if not name and match.start() == 0 and match[0].lower().endswith(" by"):
                name = _LOWER_CASE_NAME.match(caption, match.end())
            spans.append((match.start(), (name or match).end()))
        if not spans:
            return 0.0
        covered = {position for start, end in spans for position in range(start, end)}
        counted = [position in covered for position, c in enumerate(caption) if c.isalnum()]
        return sum(counted) / len(counted) if counted else 1.0


def _phrase_pattern(phrase: str) -> str:
    pattern = r"[ -]".join(re.escape(word) for word in phrase.split())
    return pattern + (r"s?(?!\w)" if phrase.strip()[-1].isalnum() else "")
