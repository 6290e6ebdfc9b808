"""The `filter_pairs` section. The paper names its filters (Appendix C) but not their thresholds."""

import codecs
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from pipeline.config.base import Count, Natural, Section

OpenShare = Annotated[float, Field(gt=0, lt=1)]

BOILERPLATE_PHRASES = [
    *("photographed on", "photographed by", "photo taken", "picture taken", "taken on"),
    *("taken with", "taken by", "shot on", "uploaded on", "uploaded by", "posted on", "posted by"),
    *("created with", "sent from my", "photo by", "image by", "photo credit", "image credit"),
    *("courtesy of", "copyright", "©", "all rights reserved", "stock photo", "stock image"),
    *("stock illustration", "stock vector", "royalty free", "getty images", "shutterstock"),
    *("alamy", "istock", "click to enlarge", "click here", "image not available"),
    *("no description", "untitled", "digital camera", "no caption", "photo:", "source:"),
    *("credit:", "stock photography", "wikimedia commons", "via flickr", "licensed under"),
    *("may be subject to copyright", "view larger image"),
]


class FilterPairsParams(Section):
    min_words: Natural = 2
    min_letters: Natural = 3
    max_characters: Count = 10_000
    language: Literal["cld3+wordfreq", "cld3", "any"] = "cld3"
    max_boilerplate: Annotated[float, Field(gt=0, le=1)] = 0.6
    boilerplate_phrases: list[str] = BOILERPLATE_PHRASES
    max_aspect_ratio: Annotated[float, Field(ge=1)] = 2.0
    min_side: Count | None = None
    max_pixels: Count = 250_000_000

    val_share: OpenShare = 0.0025
    test_share: OpenShare = 0.00025
    hold_out: list[str] = []
    max_images: Count | None = None

    image_column: str | None = None
    caption_column: str | None = None
    caption_per: Literal["line", "file"] = "line"
    image_root: str | None = None
    encoding: str | None = None
    cub_classes: Literal["all", "train", "test"] = "all"
    demo_colour_captions: bool = False
    demo_recoloured_copies: Annotated[int, Field(ge=0, le=7)] = 0

    jpeg_quality: Annotated[int, Field(ge=1, le=100)] | None = 95
    shard_size: Annotated[int, Field(ge=1, le=100_000)] = 10_000

    def source_options(self) -> dict[str, Any]:
        """The keyword arguments of `open_source`."""
        keys = ("image_column", "caption_column", "image_root", "encoding", "cub_classes")
        more = ("caption_per", "demo_colour_captions", "demo_recoloured_copies")
        return {key: getattr(self, key) for key in (*keys, *more)}

    @field_validator("image_column", "caption_column", mode="before")
    @classmethod
    def _numbered_column(cls, given: Any) -> Any:
        return str(given) if type(given) is int else given

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "".encode(codecs.lookup(name).name)
        except LookupError:
            raise ValueError(f"`{name}` is no text encoding. Try cp1252 or shift_jis.") from None
        return name

    @model_validator(mode="after")
    def _training_has_a_share(self) -> Self:
        if self.val_share + self.test_share >= 1:
            raise ValueError("val_share and test_share leave nothing to train on. Lower them.")
        return self
