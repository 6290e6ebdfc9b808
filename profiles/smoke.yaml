# Small enough for tests: every stage runs, and nothing learns much.

seed: 0

data:
  image_size: 16

filter_pairs:
  max_images: 300
  demo_recoloured_copies: 0
  val_share: 0.15
  test_share: 0.15
  hold_out: [green heart, purple circle]
  shard_size: 128

train_bpe:
  vocabulary_size: 384

train_dvae:
  steps: 60
  batch_size: 8
  checkpoint_every: 20
  validate_every: 30
  validation_images: 32
  log_every: 10
  loader_workers: 0
  frechet:
    feature_size: 32
  codes: 32
  width: 16
  groups: 2
  patch_size: 2
  blocks_per_group: 1
  decoder_stem_width: 16
  kl_weight: 1.0
  kl_weight_steps: 40
  temperature_steps: 60
  learning_rate_start: 2.0e-2
  learning_rate_steps: 60
  average_decay: 0.8
  cosine_codebook:
    latent_size: 4
    logit_scale: 60
    autoencoder_steps: 30

tokenize_images:
  precision: float32
  augment: true
  views: 2
  batch_size: 32
  shard_size: 64

train_prior:
  steps: 30
  batch_size: 8
  checkpoint_every: 10
  validate_every: 15
  validation_images: 32
  overfit_on_purpose: false
  preview_captions: 2
  log_every: 5
  loader_workers: 0
  text_length: 12
  width: 32
  layers: 3
  heads: 2
  kernel: 3
  bpe_dropout: 0.1
  learning_rate: 5.0e-3
  favour_short_captions: 0.0
  decay_steps: null
  muon_rate_factor: null
  warmup_steps: 5
  plateau:
    window: 10
    max_halvings: 5
  average_every: 2
  average_decay: 0.5

train_clip:
  pretrained: null
  width: 32
  image_layers: 1
  text_layers: 1
  patches_per_side: 2
  text_length: 15
  steps: 20
  batch_size: 16
  learning_rate: 2.0e-3
  warmup_steps: 2
  decay_steps: 20
  augment: true
  favour_short_captions: 0.0
  muon_rate_factor: null
  precision: float32
  validation_images: 32
  validate_every: 10
  checkpoint_every: 10
  log_every: 5
  loader_workers: 0

prepare_evaluation:
  captions: 12
  images: 24

sample:
  candidates: 4
  batch_size: 16
  temperature: 1.0
  top_k: 0
  top_p: 1.0
  guidance: 1.0
  precision: float32
  showcase: [red heart, blue circle, grinning face]

rerank:
  keep: 2
  batch_size: 16
  precision: float32

find_overlap:
  embedder: contrastive
  planted_copies: 40
  aligned: 8
  steps: 10
  batch_size: 16
  width: 4
  decay_steps: 10
  training_images: 64
  validate_every: 5
  checkpoint_every: 10
  log_every: 5

evaluate:
  features: timm/resnet18.a1_in1k
  weights: null
  feature_size: 32
  blur_radii: [0, 1]
  batch_size: 32
  splits: 2
  bootstrap: 10
