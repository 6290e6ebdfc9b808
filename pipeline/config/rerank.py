"""The `rerank` section."""

from pipeline.config.base import Count, Precision, Section


class RerankParams(Section):
    keep: Count = 8  # k: the best of each caption's candidates. Every score is kept
    batch_size: Count = 32  # images decoded and scored at once
    precision: Precision = "auto"  # of the decoder and the reranker
