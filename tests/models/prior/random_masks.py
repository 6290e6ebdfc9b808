"""Masks that nobody designed, for the paths that are derived from a mask."""

from types import SimpleNamespace

import numpy as np

from pipeline.models.prior import masks


def random_mask(seed, monkeypatch):
    """The name and grid of a mask with random holes, within a random extent or none."""
    rng, name, find = np.random.default_rng(seed), f"random{seed}", masks.plugin
    grid = int(rng.integers(3, 11))
    back, aside = rng.integers(grid**2 // rng.choice([1, 2]) + 1), rng.choice([0, 1, 2, grid])
    holes = rng.random((grid**2, grid**2)) < rng.choice([0.1, 0.6])

    def sees(query, key, grid, kernel):
        """It asks for later positions too."""
        columns = np.minimum((query - key) % grid, (key - query) % grid)
        return (query - key <= back) & (columns <= aside) & ~holes[query, key]

    own = SimpleNamespace(sees=sees)
    monkeypatch.setattr(masks, "plugin", lambda p, n, key: own if n == name else find(p, n, key))
    return name, grid
