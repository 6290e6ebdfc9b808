import torch

from benchmarks.dense_gpt import DenseGpt
from pipeline.config.shape import PriorShape


def test_the_peers_cache_draws_what_its_whole_forward_pass_would():
    torch.manual_seed(0)
    shape = PriorShape(
        width=32, layers=2, heads=2, grid=3, text_length=5, text_vocabulary=20, codes=16
    )
    gpt, text, uniforms = DenseGpt(shape), torch.randint(20, (5,)), torch.rand(4, 9)
    codes = gpt.sample(text, uniforms).clone()
    ends = gpt.image_head(gpt.states(text.expand(4, -1), codes)[:, 4:-1]).softmax(-1).cumsum(-1)
    assert torch.equal(codes, (ends < uniforms[..., None]).sum(-1))
