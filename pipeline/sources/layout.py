"""What detection finds in a source: the members that hold its pairs, and what is left out."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

from pipeline.core.errors import warn
from pipeline.sources.base import Item, Source

NAME_IT = "To have it read, add it to data.source."


class LeftOut:
    """For each reason, the first file and a count, since there may be millions."""

    def __init__(self) -> None:
        self.first: dict[str, str] = {}
        self.counts = Counter[str]()

    def add(self, why: object, *files: object) -> None:
        """`why` may be an error, which starts with the file's name."""
        for file in map(str, files):
            reason = str(why).removeprefix(file).lstrip(": ")
            self.first.setdefault(reason, file)
            self.counts[reason] += 1

    def say(self) -> None:
        for why, count in self.counts.items():
            more = f" and {count - 1:,} more" if count > 1 else ""
            warn(f"left out {self.first[why]}{more}: {why}")


@dataclass
class Layout(Source):
    members: Sequence[Source]
    """Tars, tables and folders. Each says in its notes where its images and captions are."""
    watched: Sequence[str] = ()
    """Paths whose change could change the layout, besides the members' own."""
    left_out: LeftOut = field(default_factory=LeftOut)

    def __post_init__(self) -> None:
        self.kind = "+".join(dict.fromkeys(member.kind for member in self.members))
        self.credits = tuple(credit for member in self.members for credit in member.credits)
        self.lossless = any(member.lossless for member in self.members)

    def __iter__(self) -> Iterator[Item]:
        return chain.from_iterable(self.members)

    def parts(self, size: int) -> Iterator[Iterable[Item]]:
        return chain.from_iterable(member.parts(size) for member in self.members)

    def notes(self) -> Iterator[str]:
        return chain.from_iterable(member.notes() for member in self.members)

    def files(self) -> Iterator[str]:
        return chain(self.watched, *(member.files() for member in self.members))
