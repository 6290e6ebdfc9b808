import pytest
import torch

from benchmarks.error_buffers import simulate
from pipeline.config.train_prior import Compression
from pipeline.core.world import World
from pipeline.distributed import powersgd
from pipeline.distributed.mesh import Mesh
from pipeline.distributed.powersgd import PowerSgd, gaussian, orthogonalize
from pipeline.numerics.formats import SIGNED
from tests.models.prior.small import random_batch, small_shape, updater_for


def compress(gradients, **params):
    """What comes out for each gradient in turn, and the reducer."""
    reducer, outputs = PowerSgd(gradients[:1], Compression(**params), Mesh(World()), 0), []
    for step, gradient in enumerate(gradients):
        reducer.add(0, gradient, 1.0)
        list(reducer.reduce(step))
        square = float(reducer.statistics()[2])
        outputs += reducer.finish(True)
        assert square == pytest.approx(float(outputs[-1].square().sum()), rel=5e-3)
    return outputs, reducer


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(0)) * 0.01


@pytest.mark.parametrize("tall", [False, True])
def test_one_step_is_the_projection_onto_the_sketch_of_the_short_side(tall):
    wide = noise(12, 40)
    sketch = wide @ gaussian(40, 4, 0, torch.device("cpu"))
    expected = sketch @ torch.linalg.pinv(sketch) @ wide
    (found,), _ = compress([wide.T if tall else wide], rank=4)
    assert ((found.T if tall else found) - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("policy", ["fixed", "warm_start", "resample"])
def test_error_feedback_loses_nothing(policy):
    gradients = noise(30, 12, 40)
    outputs, reducer = compress(list(gradients), rank=3, q_policy=policy)
    total = sum(outputs) + SIGNED.decode(reducer.errors[0])
    assert (total - gradients.sum(0)).norm() < 0.01 * gradients.sum(0).norm()


def test_each_q_policy_does_its_own_thing_to_a_repeated_gradient():
    gradient = noise(12, 40) * torch.logspace(0, -1, 12)[:, None]
    best = float(torch.linalg.svdvals(gradient)[3:].norm())
    errors = {}
    for policy in ("fixed", "warm_start", "resample"):
        outputs, _ = compress([gradient] * 25, rank=3, q_policy=policy, error_feedback=False)
        errors[policy] = [float((output - gradient).norm()) for output in outputs]
    assert len(set(errors["fixed"])) == 1 and len(set(errors["resample"])) == 25
    assert errors["warm_start"][-1] == pytest.approx(best, rel=0.01)
    assert errors["fixed"][0] > 1.1 * best


@pytest.mark.parametrize("p", [torch.zeros(9, 4), torch.ones(9, 4), noise(9, 4)])
def test_even_a_rank_deficient_p_comes_out_orthonormal(p):
    basis = orthogonalize(p, 1e-6)
    torch.testing.assert_close(basis.T @ basis, torch.eye(4))


def test_a_p_far_below_epsilon_comes_out_as_the_identity():
    basis = orthogonalize(1e-8 * noise(9, 4), 1e-6)
    torch.testing.assert_close(basis.abs(), torch.eye(9, 4), atol=1e-3, rtol=0)


def test_only_the_papers_rule_lets_the_machines_buffers_grow():
    (local_early, *_, local), (early, *_, late) = (simulate(r, 16, 600) for r in ("local", "mean"))
    assert late["buffer"] == pytest.approx(2 * early["buffer"], rel=0.15)  # the root of the steps
    assert local["buffer"] == pytest.approx(local_early["buffer"], rel=0.25)
    assert local["noise"] < 0.01 < late["noise"]


def test_later_resblocks_are_exchanged_while_earlier_ones_still_run_backward(monkeypatch):
    shape, sent, sent_by_then = small_shape(), [], []

    def slow_all_reduce(values, group):
        sent.append(values)
        yield
        return SIGNED.encode(values)

    monkeypatch.setattr(powersgd, "all_reduce_169", slow_all_reduce)
    updater = updater_for(shape, compression={"rank": 4})
    for index in range(6):
        matrix = updater.model.parameters[f"blocks.{index}.output.weight"]
        matrix.register_hook(lambda _: sent_by_then.append(len(sent)))
    updater.update([random_batch(shape, 2)], 0, 1e-3)
    # A resblock's P leaves when it is done, and its Q when the next one is.
    assert sent_by_then == [0, 1, 3, 5, 7, 9] and len(sent) == 12
