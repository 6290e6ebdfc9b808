"""Zero-shot text-to-image generation. `tessera.load(folder)` gives a trained model."""

from typing import TYPE_CHECKING, Any

from tessera.library import public_name

if TYPE_CHECKING:
    from pipeline.api.model import Model, Sample, load
    from pipeline.core.errors import TesseraError

__all__ = ["Model", "Sample", "TesseraError", "load"]


def __getattr__(name: str) -> Any:
    """Import torch on first use, so that the command line starts at once."""
    if name not in __all__:
        raise AttributeError(f"module 'tessera' has no attribute {name!r}")
    return public_name(name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
