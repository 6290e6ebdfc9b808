"""What can become of a pair, and the params that decide it."""

KEPT = "kept"
REMEDIES = {
    "short_caption": "lower filter_pairs.min_words or filter_pairs.min_letters",
    "not_english": "set filter_pairs.language to any",
    "boilerplate": "raise filter_pairs.max_boilerplate or edit filter_pairs.boilerplate_phrases",
    "aspect_ratio": "raise filter_pairs.max_aspect_ratio",
    "too_small": "lower filter_pairs.min_side or data.image_size",
    "too_large": "raise filter_pairs.max_pixels or filter_pairs.max_characters",
    "unreadable": "replace the damaged files",
    "missing_image": "set filter_pairs.image_root to the folder that the names start from",
    "no_caption": "put a .txt of the same name beside each image, or set "
    "filter_pairs.caption_column",
}
VERDICTS = (KEPT, *REMEDIES)
