import pytest
import torch

from pipeline.core.devices import resolve_device
from pipeline.core.errors import TesseraError
from pipeline.runner.doctor import examine, kernels
from tests.commands import refusal


@pytest.fixture
def hardware(monkeypatch):
    def present(*kinds):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: "cuda" in kinds)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: "mps" in kinds)

    return present


@pytest.mark.parametrize(
    "kinds, name, ranks, expected",
    [
        ((), "auto", 1, "cpu"),
        (("mps",), "auto", 1, "mps"),
        (("mps",), "auto", 2, "cpu"),
        (("cuda", "mps"), "auto", 4, "cuda:3"),
        (("cuda",), "cpu", 1, "cpu"),
    ],
)
def test_a_name_gives_its_device(hardware, monkeypatch, kinds, name, ranks, expected):
    hardware(*kinds)
    monkeypatch.setenv("LOCAL_RANK", "3")
    assert resolve_device(name, ranks=ranks) == torch.device(expected)


@pytest.mark.parametrize(
    "name, ranks, message",
    [("cuda", 1, "finds no CUDA GPU"), ("mps", 2, "cannot share"), ("gpu", 1, "Choose one of")],
)
def test_a_device_that_cannot_be_had_is_refused(hardware, name, ranks, message):
    hardware("mps")
    with pytest.raises(TesseraError, match=f"--device is .*{message}"):
        resolve_device(name, "--device", ranks)


def test_the_doctor_names_wrong_results_and_errors(monkeypatch, capsys, tmp_path):
    def no_kernel(*arguments):
        raise RuntimeError("no kernel image\nis available")

    class SlightlyWrong(kernels.SparseAttention):
        def __call__(self, *arguments):
            return 1.001 * super().__call__(*arguments)

    checks = examine.kernel_checks
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(kernels, "SparseAttention", SlightlyWrong)
    monkeypatch.setattr(kernels, "linear_cross_entropy", no_kernel)
    monkeypatch.setattr(examine, "kernel_checks", lambda world: list(checks(world))[:3])
    assert "2 of the checks failed" in refusal("doctor", "--device", "cpu")
    attention, loss, sampling = capsys.readouterr().out.splitlines()[1:4]
    assert attention.startswith("FAILED  sparse attention") and sampling.startswith("passed")
    assert loss.startswith("FAILED") and loss.endswith("RuntimeError: no kernel image")
