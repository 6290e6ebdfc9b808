"""Which device the work runs on, and what that kind of device can do.

No other module looks at a device's type. Importing this one does not import torch.
"""

import os
from typing import TYPE_CHECKING, Literal, get_args

from pipeline.core.errors import TesseraError

if TYPE_CHECKING:
    import torch

DeviceName = Literal["auto", "cpu", "cuda", "mps"]
DEVICE_NAMES: tuple[str, ...] = get_args(DeviceName)
_HARDWARE = {"cuda": "CUDA GPU", "mps": "Apple GPU"}


def resolve_device(name: str = "auto", key: str = "device", ranks: int = 1) -> "torch.device":
    """This process's device. `auto` is a CUDA GPU, else Apple's, else the processor.

    `key` is what the user calls the setting, and `ranks` how many processes share the work.
    """
    import torch

    if name not in DEVICE_NAMES:
        raise TesseraError(f"{key} is {name!r}. Choose one of {', '.join(DEVICE_NAMES)}.")
    if name == "auto":
        usable = ["cuda", "mps"] if ranks == 1 else ["cuda"]
        name = next((kind for kind in usable if _is_present(kind)), "cpu")
    if not _is_present(name):
        raise TesseraError(
            f"{key} is {name}, but PyTorch {torch.__version__} finds no {_HARDWARE[name]} here. "
            f"Run where there is one, or set {key} to cpu or auto."
        )
    if name == "mps" and ranks > 1:
        raise TesseraError(
            f"{key} is mps, but processes cannot share Apple's GPU. Set distributed.machines and "
            f"distributed.processes_per_machine to 1, or {key} to cpu."
        )
    if name == "cuda":
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    return torch.device(name)


def _is_present(kind: str) -> bool:
    import torch

    if kind == "cuda":
        return torch.cuda.is_available()
    return kind == "cpu" or torch.backends.mps.is_available()


def describe(device: "torch.device", dtype: "torch.dtype | None" = None) -> str:
    """As a stage prints it, such as `cuda in bfloat16`."""
    precision = "" if dtype is None else f" in {str(dtype).removeprefix('torch.')}"
    return device.type + precision


def is_cpu(device: "torch.device") -> bool:
    return device.type == "cpu"


def is_cuda(device: "torch.device") -> bool:
    """Only CUDA has streams, pinned memory and NCCL."""
    return device.type == "cuda"


def gpu_count(device: "torch.device") -> int | None:
    """How many devices of this kind the machine has. Any number of ranks can share a processor."""
    import torch

    if is_cpu(device):
        return None
    return torch.cuda.device_count() if is_cuda(device) else 1


def memory_bytes(device: "torch.device") -> int:
    """All of a CUDA GPU's memory. The processor and Apple's GPU have the machine's."""
    import torch

    if is_cuda(device):
        return int(torch.cuda.get_device_properties(device).total_memory)
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def join_backend(device: "torch.device") -> str:
    """Make `device` this process's own, and name the backend of torch.distributed for it."""
    import torch

    if not is_cuda(device):
        return "gloo"
    torch.cuda.set_device(device)
    return "cpu:gloo,cuda:nccl"


def float64_device(device: "torch.device") -> "torch.device":
    """Where to compute in float64 or factorise a matrix. Apple's GPU does neither."""
    import torch

    return torch.device("cpu") if device.type == "mps" else device


def fastest_dtype(device: "torch.device") -> "torch.dtype":
    """bfloat16 where the hardware has it, else float16 on a CUDA GPU, else float32."""
    import torch

    if is_cuda(device):
        native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if native else torch.float16
    native = is_cpu(device) and torch.cpu._is_avx512_bf16_supported()
    return torch.bfloat16 if native else torch.float32
