"""Tell the kinds of source apart by what they hold."""

from typing import Any

from pipeline.data.sources.base import Source, SourceOptions
from pipeline.data.sources.demo import Demo


def open_source(source: str, **options: Any) -> Source:
    return Demo(SourceOptions(**options).render_size)
