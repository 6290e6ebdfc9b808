# Claim 7: the prior's own distribution, as in the paper. Guidance or a low temperature would do
# part of the reranker's work. The models are not under test, and keep their aids.

extends: claims-prior

train_prior:
  code_embedding: codebook
  muon_rate_factor: 2
  muon_momentum: 0.9
  text_length: 20

train_clip:
  text_length: 20
  steps: 400
  decay_steps: 400
  checkpoint_every: 400
  validate_every: 400
  favour_short_captions: 0

prepare_evaluation:
  captions: 256
  images: null

sample:
  candidates: 64
  temperature: 1.0
  showcase: []

find_overlap:  # `evaluate` needs it, and this claim does not
  steps: 20
  decay_steps: 20
  training_images: 256
  planted_copies: 32
  aligned: 0

evaluate:
  blur_radii: [0]
  splits: 1
  bootstrap: 0
