"""The prior's dimensions. The defaults are the paper's (appendix B.1)."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PriorShape:
    text_vocabulary: int = 16384
    text_length: int = 256
    codes: int = 8192
    grid: int = 32
    width: int = 3968
    layers: int = 64
    heads: int = 62
    attention: str = "sparse"
    last_mask: str = "convolutional"
    kernel: int = 11
    pads: str = "learned"
    token_shift: bool = False

    @property
    def image_length(self) -> int:
        return self.grid**2

    @property
    def length(self) -> int:
        return self.text_length + self.image_length

    @property
    def masks(self) -> list[str]:
        """Row, column, row, row and so on, then the last layer's own. Or one in every layer."""
        if self.attention != "sparse":
            return [self.attention] * self.layers
        earlier = ["column" if (i - 2) % 4 == 0 else "row" for i in range(1, self.layers)]
        return [*earlier, self.last_mask]

    @property
    def shifted_layers(self) -> int:
        """Never the last, whose MLP is spared the positions that predict nothing."""
        return self.layers - 1 if self.token_shift else 0
