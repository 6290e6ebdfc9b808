"""A GPU made of the processor's memory, so that CI runs every branch that a GPU takes.

After `install()` tensors can be put on `cuda`, where they hold real numbers and refuse what CUDA
refuses. With `tests/pretend_gpu/site` on PYTHONPATH, every process has it. It is set by

    PRETEND_GPUS    how many there are (1)
    PRETEND_BF16    0 for a GPU without bfloat16, as the paper's were
    PRETEND_DEVICE  mps for Apple's GPU, which has no float64 and no factorisations

docs/devices.md says what it cannot show.
"""


def install():
    from tests.pretend_gpu import operators, runtime, tensors

    tensors.install()
    runtime.install()
    operators.Rules().__enter__()
