"""The Fréchet distance is in features/frechet.py."""

from pipeline.features.frechet import *  # noqa: F403
