"""The `rerank` section."""

from pipeline.config.base import Count, Precision, Section


class RerankParams(Section):
    keep: Count = 8
    batch_size: Count = 32
    precision: Precision = "auto"
