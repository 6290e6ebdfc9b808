# A few thousand captioned photographs at 64 pixels, in under half an hour on a laptop's processor.
# docs/own-photos.md has its results, and what to raise first with more time or a GPU.

data:
  image_size: 64

filter_pairs:
  val_share: 0.05
  test_share: 0.05
  hold_out: []

train_dvae:
  steps: 2100
  batch_size: 16
  checkpoint_every: 500
  validate_every: 2100  # each validation runs DINOv2
  augment: true
  zoom: [1.0, 1.25]  # near the prior's views, which the decoder will be asked to draw
  enough_images: 1000
  frechet:
    features: facebook/dinov2-small
    feature_size: 112
  codes: 2048
  light_networks:  # 8 x 8 codes. The prior has no time to learn 16 x 16
    encoder: [[48, 1], [96, 2]]
    decoder: [[128, 2], [64, 1], [32, 1]]
  relaxation_kernel: 3
  likelihood: l1
  kl_weight_steps: 1200
  temperature_steps: 2400
  min_log_scale: -0.9  # which makes the likelihood the mean absolute error
  cosine_codebook:
    latent_size: 8
    autoencoder_steps: 150
    autoencoder_noise: 0.1
    straight_through: true
  learning_rate_start: 2.0e-3
  learning_rate_end: 5.0e-5
  learning_rate_steps: 4000  # the rate stays high, and the average of the weights smooths them
  muon_rate_factor: 10
  average_decay: 0.99
  perceptual_weight: 1.0
  perceptual_start: 250
  adversarial_weight: 0.08
  adversarial_start: 400
  overfit_on_purpose: false

tokenize_images:
  augment: true
  views: 4
  flip: true
  batch_size: 64

train_prior:
  steps: 1900
  batch_size: 32
  checkpoint_every: 475
  validate_every: 475
  hand_on: best
  overfit_on_purpose: false
  preview_captions: 4
  text_length: 20
  width: 128
  layers: 4
  heads: 4
  attention: dense
  code_embedding: codebook
  text_loss_weight: 0.05
  image_loss_weight: 0.95
  caption_dropout: 0.1
  favour_short_captions: 0
  token_shift: false
  learning_rate: 0.007
  warmup_steps: 30
  decay_steps: 1900
  decay_curve: cosine
  muon_rate_factor: 2
  muon_momentum: 0.9

train_clip:
  patches_per_side: 4
  text_length: 20
  steps: 500
  decay_steps: 500
  validate_every: 250
  checkpoint_every: 400
  favour_short_captions: 0
  hand_on: best
  overfit_on_purpose: false

prepare_evaluation:
  captions: 256
  images: 512

sample:
  candidates: 4
  temperature: 1.0
  top_p: 0.85
  guidance: 2.0
  showcase: []
  showcase_held_out: 8

rerank:
  keep: 4

find_overlap:
  aligned: 32

evaluate:
  features: facebook/dinov2-small
  feature_size: 112
  blur_radii: [0]
