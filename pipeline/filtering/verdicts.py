"""What can become of a pair, and the params that decide it."""

KEPT = "kept"
REMEDIES = {
    "short_caption": "lower filter_pairs.min_words or filter_pairs.min_letters",
    "not_english": "set filter_pairs.language to any",
    "boilerplate": "raise filter_pairs.max_boilerplate or edit filter_pairs.boilerplate_phrases",
    "aspect_ratio": "raise filter_pairs.max_aspect_ratio",
    "too_small": "lower filter_pairs.min_side or data.image_size",
    "too_large": "raise filter_pairs.max_pixels or filter_pairs.max_characters",
    "unreadable": "mend or replace the damaged files and rows",
    "missing_image": "add the images, or set filter_pairs.image_root to the folder that has them",
    "no_caption": "give each a caption, in a .txt of its name or in a table inside the source; "
    "filter_pairs.caption_column chooses a table's column",
}
VERDICTS = (KEPT, *REMEDIES)
