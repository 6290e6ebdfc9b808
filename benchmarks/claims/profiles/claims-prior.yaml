# Claims 4 to 6: the paper's masks, pads, loss and AdamW, with a decaying rate as the only aid.
# The tokenizer is not under test, and keeps the demo's aids.

extends: claims

train_dvae:
  steps: 500
  checkpoint_every: 500
  validate_every: 500
  width: 64
  decoder_stem_width: 64
  codes: 256
  kl_weight_steps: 250
  temperature_steps: 500
  learning_rate_steps: 500
  cosine_codebook:
    autoencoder_steps: 200

train_bpe:
  vocabulary_size: 1024

train_prior:
  steps: 800
  decay_steps: 800
  batch_size: 16
  checkpoint_every: 800
  validate_every: 800
  preview_captions: 0
  overfit_on_purpose: false
  text_length: 32  # about half of it is pads
  width: 64
  heads: 2
  kernel: 3  # of 8 codes a side, as the paper's 11 is of 32
  token_shift: false
  learning_rate: 6.0e-3
  warmup_steps: 30
  decay_curve: cosine
  caption_dropout: 0.0
  favour_short_captions: 0
  muon_rate_factor: null
  compression:
    rank: null

sample:
  guidance: 1.0
