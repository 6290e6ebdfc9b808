"""torch.compile, with a way back to the plain code."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from pipeline.core.errors import TesseraError, first_line, warn

GRAPHS_PER_FUNCTION = 64  # a graph for each mask and shape


class Compiled:
    """`function` as one graph for each set of shapes, so that no result depends on earlier calls.

    `key` is the setting that asked for it. If compiling fails, that is an error when it is
    `required`, and otherwise a warning, and it is not tried again.
    """

    def __init__(
        self,
        function: Callable[..., torch.Tensor],
        key: str,
        required: bool,
        **options: Any,
    ) -> None:
        self._function, self._key, self._required, self._options = function, key, required, options
        self._graphs: Callable[..., torch.Tensor] | None = None
        self.failed = False

    def attempt(self, *arguments: Any) -> torch.Tensor | None:
        """The function's result, or None if the caller must run the plain code."""
        if self.failed:
            return None
        try:
            self._graphs = self._graphs or self._compile()
            with warnings.catch_warnings(action="ignore"):  # the compiler's, about its own code
                return self._graphs(*arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a fault of the function's own is raised by the plain code
            self.failed = True
            report_failure("compiling", error, self._key, self._required)
            return None

    def _compile(self) -> Callable[..., torch.Tensor]:
        import torch._dynamo.config as dynamo
        import torch._functorch.config as functorch

        dynamo.recompile_limit = max(dynamo.recompile_limit, GRAPHS_PER_FUNCTION)
        # Or the backward graph would be compiled, and could fail, in the middle of a backward pass.
        functorch.force_non_lazy_backward_lowering = True
        return torch.compile(self._function, fullgraph=True, dynamic=False, options=self._options)


def report_failure(what: str, error: Exception, key: str, required: bool) -> None:
    reason = f"{type(error).__name__}: {first_line(error)}"
    if required:
        raise TesseraError(
            f"{key} is true, but {what} failed ({reason}). Set it to auto or false, or see "
            "docs/speed.md for what the compiler needs."
        ) from None
    warn(f"{what} failed ({reason}), so slower code runs. `{key}: false` skips the attempt.")
