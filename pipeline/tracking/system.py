"""The load on the host, under the names that MLflow's "System metrics" tab shows."""

import sys

import psutil

MEGABYTE = 1e6


def system_metrics() -> dict[str, float]:
    """The processor's share is the mean since the previous call."""
    memory = psutil.virtual_memory()
    metrics = {
        "cpu_utilization_percentage": psutil.cpu_percent(),
        "system_memory_usage_megabytes": (memory.total - memory.available) / MEGABYTE,
        "process_memory_usage_megabytes": psutil.Process().memory_info().rss / MEGABYTE,
        "disk_available_megabytes": psutil.disk_usage(".").free / MEGABYTE,
    }
    # Only if the stage has started CUDA itself; torch may also be halfway through its import.
    cuda = sys.modules.get("torch.cuda")
    if cuda and getattr(cuda, "is_initialized", bool)():
        for index in range(cuda.device_count()):
            if reserved := cuda.memory_reserved(index):
                metrics[f"gpu_{index}_memory_usage_megabytes"] = reserved / MEGABYTE
    return {f"system/{name}": float(value) for name, value in metrics.items()}
