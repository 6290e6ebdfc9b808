"""The captions that the report opens with."""

from collections.abc import Sequence

from pipeline.config.sample import SampleParams


def showcase_captions(params: SampleParams, held_out: Sequence[str]) -> list[str]:
    """The user's own, then different held-out ones: the last, since the report shows the first."""
    others = [c for c in dict.fromkeys(reversed(held_out)) if c not in params.showcase]
    return [*params.showcase, *others[: params.showcase_held_out]]
