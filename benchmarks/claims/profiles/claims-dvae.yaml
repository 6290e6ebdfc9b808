# Claims 1 to 3: the paper's relaxation, head, likelihood and beta. Of the aids, only those stay that
# make the convolutions cheaper or learn sooner.

extends: claims

train_dvae:
  steps: 1500
  batch_size: 16
  checkpoint_every: 1500
  validate_every: 1500
  patch_size: 4
  groups: 2  # 4 x 4 codes: one for 192 pixel values, so that beta weighs as in the paper
  width: 64
  decoder_stem_width: 64
  codes: 256
  cosine_codebook: null
  min_log_scale: null
  likelihood: logit_laplace
  kl_weight: 6.6
  kl_weight_steps: 150
  temperature_steps: 1200
  learning_rate_start: 3.0e-3
  learning_rate_steps: 1500
