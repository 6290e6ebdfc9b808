"""Blocked attention on a processor's fused kernel, which never stores the scores.

Image queries meet the text in one call, and their windows in another. The two results are merged by
their log-sum-exps, which gives exactly one softmax over both. Given the merged result, the kernel's
backward pass gives each part's exact gradients. An example at a time stays in the cache.
"""

from typing import Any, NamedTuple

import torch

_forward = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
_backward = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward
HIDDEN = -1e30  # not -inf, so that a caption of nothing but hidden pads has a log-sum-exp


class Layout(NamedTuple):
    order: torch.Tensor | None  # the image positions block by block, if not in raster order
    keys: torch.Tensor  # (blocks, window): image positions
    window_bias: torch.Tensor  # (blocks, 1, queries, window)
    # (batch, 1, text + 1, text): what each text position sees, then what the image sees of it.
    # None is all that comes before.
    text_bias: torch.Tensor | None


def _blocks(x: torch.Tensor, count: int = 1) -> torch.Tensor:
    """From (positions, heads, ...) to the kernel's (count, heads, positions / count, ...)."""
    return x.unflatten(0, (count, -1)).transpose(1, 2)


def _rows(x: torch.Tensor) -> torch.Tensor:
    return x.transpose(1, 2).flatten(0, 1)


class _Example:
    """One example's three calls of the kernel. Its tensors are (positions, heads, head size)."""

    def __init__(self, qkv: list[torch.Tensor], layout: Layout, number: int) -> None:
        q, k, v = (x[number].transpose(0, 1) for x in qkv)
        self.layout, self.count = layout, len(layout.keys)
        self.text = text = len(q) - self.count * layout.window_bias.shape[2]
        own = None if layout.text_bias is None else layout.text_bias[number, None]
        text_kv, queries = [_blocks(x[:text]) for x in (k, v)], self.of_image(q)
        windows = (x[text:].index_select(0, layout.keys.flatten()) for x in (k, v))
        self.inputs = (
            [_blocks(q[:text]), *text_kv],
            [_blocks(queries), *text_kv],
            [_blocks(x, self.count) for x in (queries, *windows)],
        )
        self.causal = own is None
        self.biases = (
            None if own is None else own[:, :, :text],
            None if own is None else own[:, :, text:],
            layout.window_bias,
        )

    def of_image(self, x: torch.Tensor) -> torch.Tensor:
        order = self.layout.order
        return x[self.text :] if order is None else x[self.text :].index_select(0, order)

    def store(self, target: torch.Tensor, text: torch.Tensor, image: torch.Tensor) -> None:
        target[: self.text] = text
        if self.layout.order is None:
            target[self.text :] = image
        else:
            target[self.text :].index_copy_(0, self.layout.order, image)

    def forward(self, output: torch.Tensor, log_sums: torch.Tensor) -> None:
        (text, text_sums), (on_text, first), (on_window, second) = (
            map(_rows, _forward(*inputs, 0.0, self.causal and call == 0, attn_mask=bias))
            for call, (inputs, bias) in enumerate(zip(self.inputs, self.biases, strict=True))
        )
        self.store(output, text, on_window.lerp_(on_text, (first - second).sigmoid_()[..., None]))
        self.store(log_sums, text_sums, torch.logaddexp(first, second))

    def backward(self, results: list[torch.Tensor], gradients: list[torch.Tensor]) -> None:
        """`results` are the incoming gradient, the output and its log-sum-exps."""
        image, parts = [self.of_image(x) for x in results], []
        given = (
            [_blocks(x[: self.text]) for x in results],
            [_blocks(x) for x in image],
            [_blocks(x, self.count) for x in image],
        )
        for call, (upstream, output, sums) in enumerate(given):
            causal, inputs, bias = self.causal and call == 0, self.inputs[call], self.biases[call]
            found = _backward(upstream, *inputs, output, sums, 0.0, causal, attn_mask=bias)
            parts.append([_rows(x) for x in found])
        text, on_text, on_window = parts
        self.store(gradients[0], text[0], on_text[0].add_(on_window[0]))
        for index in (1, 2):
            of_text, of_image = gradients[index].tensor_split([self.text])
            torch.add(text[index], on_text[index], out=of_text)
            of_image.zero_().index_add_(0, self.layout.keys.flatten(), on_window[index])


class SplitAttention(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layout: Layout, *qkv: torch.Tensor) -> torch.Tensor:
        batch, heads, length, size = qkv[0].shape
        output = qkv[0].new_empty(batch, length, heads, size)
        log_sums = qkv[0].new_empty(batch, length, heads)
        for number in range(batch):
            _Example(list(qkv), layout, number).forward(output[number], log_sums[number])
        output = output.transpose(1, 2)
        ctx.layout = layout
        ctx.save_for_backward(*qkv, output, log_sums)
        return output

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        *qkv, output, log_sums = ctx.saved_tensors
        results = [upstream.transpose(1, 2).contiguous(), output.transpose(1, 2), log_sums]
        gradients = [torch.empty_like(results[0]) for _ in qkv]
        for number in range(len(output)):
            _Example(qkv, ctx.layout, number).backward(
                [x[number] for x in results], [x[number] for x in gradients]
            )
        return None, *(x.transpose(1, 2) for x in gradients)
