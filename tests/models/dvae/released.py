"""OpenAI's own code (PyPI `dall-e`) with small random weights, as an oracle."""

import dall_e
import torch


@torch.no_grad()
def released_pair(width=64, blocks=1, codes=512, seed=0):
    torch.manual_seed(seed)
    sizes = {"n_hid": width, "n_blk_per_group": blocks, "vocab_size": codes}
    pair = dall_e.Encoder(**sizes), dall_e.Decoder(n_init=16, **sizes)
    for half in pair:
        for name, weight in half.named_parameters():
            if name.endswith(".b"):
                weight.normal_(std=0.1)
            elif ".conv_4." in name:
                weight.mul_(8)  # or the damped branches would hide under the tolerance
    return pair


def save_released(folder, encoder, decoder):
    folder.mkdir(exist_ok=True)
    paths = folder / "encoder.pkl", folder / "decoder.pkl"
    torch.save(encoder, paths[0])
    torch.save(decoder, paths[1])
    return paths


def released_logits(encoder, images):
    return encoder(dall_e.map_pixels(images.float() / 255)).permute(0, 2, 3, 1)


def released_statistics(decoder, codes):
    one_hot = torch.nn.functional.one_hot(codes, decoder.vocab_size)
    return decoder(one_hot.permute(0, 3, 1, 2).float())
