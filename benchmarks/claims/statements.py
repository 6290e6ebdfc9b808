"""Seven claims of the paper, each as a sweep and the differences that it predicts."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

Figure = Callable[[pd.DataFrame], pd.DataFrame]
"""From a sweep's runs to one figure, with a row for each seed and a column for each value."""

EQUAL_WITHIN = 0.01  # nats a token: about 1% of the perplexity
CLOSED_GAP = 0.1  # of the gap without annealing


@dataclass(frozen=True)
class Prediction:
    """`value` minus `share` of `other` is below 0 ("lower"), above `margin`, or within it."""

    says: str
    axis: str
    figure: Figure
    value: str
    other: str
    expected: str  # "lower", "higher" or "equal"
    margin: float = 0.0
    share: float = 1.0


@dataclass(frozen=True)
class Claim:
    number: int
    title: str
    profile: str
    stage: str
    swept: str
    predictions: tuple[Prediction, ...]
    fixed: tuple[str, ...] = ()  # further words for `tessera sweep`
    axis: str = ""  # what the values are of, if not of the swept key


def metric(name: str) -> Figure:
    def figure(runs: pd.DataFrame) -> pd.DataFrame:
        rows = runs[runs["metric"] == name]
        wide = rows.pivot(index="seed", columns="setting", values="value")
        return wide[rows["setting"].unique()]

    return figure


def by_candidates(score: str) -> Figure:
    def figure(runs: pd.DataFrame) -> pd.DataFrame:
        counts = runs["metric"].str.extract(rf"evaluate/held_out/best_of/(\d+)/{score}_")[0]
        return metric(score)(runs.assign(setting=counts, metric=score)[counts.notna()])

    return figure


true_elb = metric("train_dvae/val_elb")


def gap(runs: pd.DataFrame) -> pd.DataFrame:
    return (metric("train_dvae/val_relaxed_elb")(runs) - true_elb(runs)).abs()


def loss(runs: pd.DataFrame) -> pd.DataFrame:
    text, image = (metric(f"train_prior/val_{part}_loss")(runs) for part in ("text", "image"))
    return text / 8 + 7 * image / 8


GAP = "gap between the ELBs, nats a pixel value", gap
ELB = "true ELB, nats a pixel value", true_elb
USAGE = "perplexity of the codes", metric("train_dvae/val_code_perplexity")
PSNR = "PSNR, dB", metric("train_dvae/val_psnr")
LOSS = "validation loss, nats a token", loss
FID = "FID on ResNet-18", by_candidates("fid")
IS = "IS on ResNet-18", by_candidates("is")

CLAIMS = (
    Claim(
        1,
        "Annealing τ to 1/16 closes the gap between the relaxed and the true ELB",
        "claims-dvae",
        "train_dvae",
        "train_dvae.temperature_end=0.0625,1.0",
        (
            Prediction("the gap is smaller than at τ = 1", *GAP, "0.0625", "1.0", "lower"),
            Prediction(
                "it is under a tenth of that", *GAP, "0.0625", "1.0", "lower", 0, CLOSED_GAP
            ),
        ),
    ),
    Claim(
        2,
        "1 × 1 convolutions around the relaxation generalise better to the true ELB",
        "claims-dvae",
        "train_dvae",
        "train_dvae.relaxation_kernel=1,3",
        (
            Prediction("the gap is smaller than with 3 × 3", *GAP, "1", "3", "lower"),
            Prediction("the true ELB is higher", *ELB, "1", "3", "higher"),
        ),
    ),
    Claim(
        3,
        "A larger β uses the codebook better, and ends in a smaller error",
        "claims-dvae",
        "train_dvae",
        "train_dvae.kl_weight=6.6,1.0",
        (
            Prediction("more codes are in use at 6.6 than at 1", *USAGE, "6.6", "1.0", "higher"),
            Prediction("PSNR is higher", *PSNR, "6.6", "1.0", "higher"),
        ),
    ),
    Claim(
        4,
        "Learned pads raise the validation loss",
        "claims-prior",
        "train_prior",
        "train_prior.pads=learned,masked",
        (Prediction("it is higher than with masked pads", *LOSS, "learned", "masked", "higher"),),
    ),
    Claim(
        5,
        "A convolutional mask in the last layer beats a row or a dense one",
        "claims-prior",
        "train_prior",
        "train_prior.last_mask=convolutional,row,dense",
        (
            Prediction("the loss is below a row mask's", *LOSS, "convolutional", "row", "lower"),
            Prediction("and below a dense mask's", *LOSS, "convolutional", "dense", "lower"),
        ),
    ),
    Claim(
        6,
        "A fixed Q equals a warm start, and a resampled Q is much worse",
        "claims-prior",
        "train_prior",
        "train_prior.compression.q_policy=fixed,warm_start,resample",
        (
            Prediction("fixed equals warm", *LOSS, "fixed", "warm_start", "equal", EQUAL_WITHIN),
            Prediction("resampled is worse", *LOSS, "resample", "fixed", "higher", EQUAL_WITHIN),
        ),
        # A quarter of the width. The paper's 12-billion-parameter model has 23%.
        fixed=("train_prior.compression.rank=16",),
    ),
    Claim(
        7,
        "Reranking improves FID and IS up to about 32 candidates",
        "claims-reranking",
        "evaluate",
        "sample.candidates=64",
        (
            Prediction("FID is lower at 32 than at 1", *FID, "32", "1", "lower"),
            Prediction("IS is higher at 32 than at 1", *IS, "32", "1", "higher"),
        ),
        axis="best of N",
    ),
)
