"""Mistakes that a real GPU refuses. Run with the pretended one, which must catch each."""

import numpy as np
import pytest
import torch

from tests.pretend_gpu.streams import Stream, current_stream, host_waits, use_stream


def write_on_another_stream(x, ordered):
    other = Stream()
    if ordered:
        other.wait_stream(current_stream())
    with use_stream(other):
        x.zero_()


FAULTS = [
    ("same device", lambda x: x * torch.ones(3)),
    ("same device", lambda x: torch.nn.LayerNorm(3)(x)),
    ("same device", lambda x: torch.ones(3)[x.long()]),
    ("same device", lambda x: torch.tensor(0.0).sub_(x.mean())),
    ("NumPy", lambda x: np.array(x.exp())),
    ("generator", lambda x: x.normal_(generator=torch.Generator())),
    ("no kernel", lambda x: torch.ops.mkldnn._linear_pointwise(x, x, None, "none", [], "")),
    ("races", lambda x: write_on_another_stream(x, ordered=False)),
    ("ordinal", lambda x: torch.cuda.set_device("cuda:1")),
]

if __name__ == "__main__":
    for message, fault in FAULTS:
        with pytest.raises((RuntimeError, TypeError), match=message):
            fault(torch.ones(3, 3, device="cuda"))
    write_on_another_stream(torch.ones(3, device="cuda"), ordered=True)
    host_waits.clear()
    float(torch.ones(3, device="cuda").cumsum(0).sum())
    assert host_waits.total() == 1
