# One GPU of 24 GB and COCO-sized data. Set data.source. This recipe has not yet run on a GPU.

device: cuda

data:
  image_size: 256

filter_pairs:
  min_words: 2
  val_share: 0.02
  test_share: 0.05
  hold_out: []
  demo_colour_captions: false
  demo_recoloured_copies: 0
  shard_size: 2000

train_bpe:
  vocabulary_size: 8192

train_dvae:
  steps: 100000  # about 30 passes over COCO
  batch_size: 32
  checkpoint_every: 2000
  validate_every: 5000
  validation_images: 1024
  loader_workers: 8
  augment: true
  codes: 4096
  width: 128
  groups: 3
  blocks_per_group: 2
  decoder_stem_width: 128
  likelihood: logit_laplace
  kl_weight: 1.0
  kl_weight_steps: 10000
  temperature_steps: 80000
  learning_rate_start: 5.0e-4
  learning_rate_end: 1.0e-5
  learning_rate_steps: 100000
  average_decay: 0.999
  patch_size: 2  # with 3 groups, a grid of 32 x 32
  branch_gain: 0.2
  cosine_codebook:
    latent_size: 16
    logit_scale: 60
    autoencoder_steps: 5000
  min_log_scale: -2
  frechet:
    features: inception
    weights: null
    feature_size: null
  muon_rate_factor: 5

tokenize_images:
  augment: true
  views: 4
  batch_size: 64
  shard_size: 5000
  loader_workers: 8

train_prior:  # 100 million parameters in the resblocks
  steps: 100000
  batch_size: 64
  accumulation_steps: 4
  checkpoint_every: 1000
  validate_every: 2000
  hand_on: best  # 50 passes over COCO can overfit
  overfit_on_purpose: false
  validation_images: 2048
  log_every: 100
  loader_workers: 2
  text_length: 32
  width: 768
  layers: 14
  heads: 12
  kernel: 11
  bpe_dropout: 0.1
  learning_rate: 4.5e-4
  warmup_steps: 2000
  plateau:
    window: 5000
    tolerance: 0.002
    max_halvings: 5
  weight_decay: 4.5e-2
  average_every: 25
  average_decay: 0.99
  caption_dropout: 0.1
  dropout: 0.1
  favour_short_captions: 0.0
  token_shift: false
  decay_steps: null
  decay_curve: cosine
  muon_rate_factor: null
  muon_momentum: 0.9
  activation_checkpointing: true
  precision: auto

train_clip:
  model: ViT-B-32
  pretrained: openai
  width: 384  # this and the rest apply only with pretrained: null
  image_layers: 8
  text_layers: 6
  patches_per_side: 8
  text_length: 32
  steps: 20000
  batch_size: 256
  learning_rate: 5.0e-4
  warmup_steps: 1000
  decay_steps: 20000
  weight_decay: 0.2
  augment: true
  favour_short_captions: 0.0
  muon_rate_factor: null
  validate_every: 5000
  checkpoint_every: 1000
  log_every: 100
  loader_workers: 4

prepare_evaluation:
  captions: 10000
  images: 50000

sample:
  candidates: 32
  batch_size: 128
  temperature: 1.0
  top_k: 0
  top_p: 1.0
  guidance: 1.0
  showcase:
    - a red bus parked on a city street
    - a giraffe standing in a field of tall grass
    - a plate of broccoli and rice on a wooden table
    - a man riding a wave on a surfboard

rerank:
  keep: 8
  batch_size: 64

find_overlap:
  planted_copies: 2000
  aligned: 32
  steps: 5000
  batch_size: 1024
  width: 64
  learning_rate: 2.0e-3
  decay_steps: 5000
  training_images: 100000
  validate_every: 1000
  checkpoint_every: 1000
  log_every: 100

evaluate:
  features: inception
  feature_size: null
  blur_radii: [0, 1, 2, 4, 8]
  batch_size: 64
  bootstrap: 100
