# The paper's 12-billion-parameter model on 128 machines of 8 GPUs. Set data.source and
# distributed.launcher; `tessera plan --profile paper` says what it needs.

device: cuda

data:
  image_size: 256
  watch: false  # else DVC would hash the whole source; see docs/data.md

filter_pairs:
  min_words: 2  # the paper gives no threshold for "too short"
  language: cld3
  max_aspect_ratio: 2.0
  val_share: 0.0025  # about 606,000 of 250 million images
  test_share: 0.00025
  hold_out: []
  demo_colour_captions: false
  demo_recoloured_copies: 0
  max_images: null
  shard_size: 10000

train_bpe:
  vocabulary_size: 16384

train_dvae:
  steps: 3000000
  batch_size: 512  # 8 on each of 64 GPUs
  checkpoint_every: 1000
  validate_every: 5000
  validation_images: 4096
  log_every: 100
  loader_workers: 4
  precision: float16
  augment: true
  codes: 8192
  width: 256
  groups: 4
  blocks_per_group: 2
  decoder_stem_width: 128
  pooling: max
  relaxation_kernel: 1
  likelihood: logit_laplace
  kl_weight: 6.6
  kl_weight_steps: 5000
  temperature_start: 1.0
  temperature_end: 0.0625
  temperature_steps: 150000
  temperature_curve: cosine
  learning_rate_start: 1.0e-4
  learning_rate_end: 1.25e-6
  learning_rate_steps: 1200000
  betas: [0.9, 0.999]
  epsilon: 1.0e-8
  weight_decay: 1.0e-4
  average_decay: 0.999
  patch_size: 1
  branch_gain: null
  cosine_codebook: null
  min_log_scale: null
  light_networks: null
  perceptual_weight: 0.0
  adversarial_weight: 0.0
  frechet:  # only measured
    features: inception
    weights: null
    feature_size: null
  muon_rate_factor: null

tokenize_images:
  augment: true
  views: 2  # 430,000 updates of 1,024 see each of 250 million images about twice
  codes: argmax
  batch_size: 32
  shard_size: 10000
  precision: float16
  loader_workers: 4

train_prior:
  steps: 430000
  batch_size: 1024
  accumulation_steps: 1
  checkpoint_every: 1000
  validate_every: 5000
  validation_images: 8192
  preview_captions: 0  # previews need 4 GB more on each of the first machine's GPUs
  overfit_on_purpose: false
  log_every: 100
  loader_workers: 4
  text_length: 256
  width: 3968
  layers: 64
  heads: 62
  attention: sparse
  last_mask: convolutional
  kernel: 11
  pads: learned
  text_loss_weight: 0.125
  image_loss_weight: 0.875
  bpe_dropout: 0.1
  learning_rate: 4.5e-4
  warmup_steps: 5000
  plateau:  # the authors halved the rate by eye, five times
    window: 10000
    tolerance: 0.001
    max_halvings: 5
  betas: [0.9, 0.96]
  epsilon: 1.0e-8
  weight_decay: 4.5e-2
  clip_norm: 4.0
  variance_clip: 5.0
  average_every: 25
  average_decay: 0.99
  caption_dropout: 0.0
  dropout: 0.0
  favour_short_captions: 0.0
  token_shift: false
  decay_steps: null
  decay_curve: cosine
  muon_rate_factor: null
  muon_momentum: 0.9
  activation_checkpointing: true
  precision: float16
  master_weights: false
  moments: 16bit
  gradient_scaling:
    mode: per_resblock
    initial_log2: 13
    min_log2: 7
    max_log2: 24
    doubling_steps: 1000
    backoff_window: 125
  compression:
    rank: 896
    q_policy: fixed
    error_feedback: true
    error_update: local  # the paper's `mean` gives the same updates, but its buffers drift
    epsilon: 1.0e-6

train_clip:
  model: ViT-B-32  # the paper does not say which CLIP it used
  pretrained: openai
  width: 384  # this and the rest apply only with pretrained: null
  image_layers: 8
  text_layers: 6
  patches_per_side: 8
  text_length: 32
  steps: 20000
  batch_size: 1024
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

prepare_evaluation:  # add MS-COCO and CUB under `sets`, as docs/evaluation.md shows
  captions: 30000
  images: 50000

sample:
  candidates: 512
  batch_size: 64
  temperature: 1.0
  top_k: 0
  top_p: 1.0
  guidance: 1.0
  showcase:
    - an armchair in the shape of an avocado
    - a snail made of a harp
    - a shop sign that reads "tessera"
    - a drawing of a fox in a raincoat riding a bicycle

rerank:
  keep: 8
  batch_size: 32

find_overlap:  # the paper gives no sizes for this model, and sets the threshold by eye
  embedder: contrastive
  planted_copies: 2000
  aligned: 0
  search: exact
  steps: 20000
  batch_size: 1024
  width: 64
  learning_rate: 2.0e-3
  decay_steps: 20000
  training_images: 100000
  validate_every: 5000
  checkpoint_every: 1000
  log_every: 100

evaluate:
  features: inception
  feature_size: null
  blur_radii: [0, 1, 2, 4, 8]
  batch_size: 16  # the dVAE runs in float32 here, and 64 images would fill a GPU
  splits: 10
  bootstrap: 100

distributed:
  machines: 128
  processes_per_machine: 8
  device_memory_gib: 16  # the paper's V100s
  stage_machines:  # the sizes of their jobs; train_prior and sample take all
    filter_pairs: 4
    train_dvae: 8
    tokenize_images: 32
    train_clip: 1
    rerank: 4
    find_overlap: 16
    reference_features: 1
    evaluate: 1
