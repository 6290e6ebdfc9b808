# A stage is stages/<name>.py. It writes outputs/<name>/ and metrics/<name>.json, and can read only
# the params and the outputs that it declares here.
stages:
  fingerprint_code:  # works out the code that each stage imports; comments do not count
    cmd: python -m stages.fingerprint_code
    deps:
      - stages
      - pipeline
    outs:
      - outputs/fingerprint_code
  check_params:
    cmd: python -m stages.check_params
    deps:
      - outputs/fingerprint_code/check_params.json
    params:
      - params.yaml:
    outs:
      - outputs/check_params:
          persist: true  # keeps it out of DVC's run cache, so that it really runs
  locate_sources:
    cmd: python -m stages.locate_sources
    deps:
      - outputs/fingerprint_code/locate_sources.json
      - outputs/check_params
    params:
      - data.source
      - data.watch
      - filter_pairs
      - prepare_evaluation.sets
      - evaluate.baselines
      - evaluate.statistics
    outs:  # not cached: the links that it makes beside them belong to this machine
      - outputs/locate_sources:
          cache: false
          persist: true
      - .sources/source.json:
          cache: false
          persist: true
  filter_pairs:
    cmd: python -m stages.filter_pairs
    deps:
      - outputs/fingerprint_code/filter_pairs.json
      - outputs/locate_sources
      - .sources/files
      - .sources/0
      - .sources/1
      - .sources/2
      - .sources/3
      - .sources/4
      - .sources/5
      - .sources/6
      - .sources/7
    params:
      - data
      - filter_pairs
    outs:
      - outputs/filter_pairs
    metrics:
      - metrics/filter_pairs.json:
          cache: false
  train_bpe:
    cmd: python -m stages.train_bpe
    deps:
      - outputs/fingerprint_code/train_bpe.json
      - outputs/filter_pairs
    params:
      - train_bpe
    outs:
      - outputs/train_bpe
    metrics:
      - metrics/train_bpe.json:
          cache: false
  train_dvae:
    cmd: python -m stages.train_dvae
    deps:
      - outputs/fingerprint_code/train_dvae.json
      - outputs/filter_pairs
    params:
      - seed
      - data.image_size
      - train_dvae
    outs:
      - outputs/train_dvae
    plots:
      - metrics/train_dvae_curve.csv:
          cache: false
          x: step
      - metrics/train_dvae_validation.csv:
          cache: false
          x: step
    metrics:
      - metrics/train_dvae.json:
          cache: false
  tokenize_images:
    cmd: python -m stages.tokenize_images
    deps:
      - outputs/fingerprint_code/tokenize_images.json
      - outputs/filter_pairs
      - outputs/train_dvae
    params:
      - seed
      - tokenize_images
    outs:
      - outputs/tokenize_images
    metrics:
      - metrics/tokenize_images.json:
          cache: false
  train_prior:
    cmd: python -m stages.train_prior
    deps:
      - outputs/fingerprint_code/train_prior.json
      - outputs/train_bpe
      - outputs/train_dvae
      - outputs/tokenize_images
    params:
      - seed
      - distributed.machines
      - distributed.processes_per_machine
      - train_prior
    outs:
      - outputs/train_prior
    plots:
      - metrics/train_prior_curve.csv:
          cache: false
          x: step
      - metrics/train_prior_validation.csv:
          cache: false
          x: step
    metrics:
      - metrics/train_prior.json:
          cache: false
  train_clip:
    cmd: python -m stages.train_clip
    deps:
      - outputs/fingerprint_code/train_clip.json
      - outputs/filter_pairs
      - outputs/train_bpe
    params:
      - seed
      - data.image_size
      - train_clip
    outs:
      - outputs/train_clip
    metrics:
      - metrics/train_clip.json:
          cache: false
    plots:
      - metrics/train_clip_curve.csv:
          cache: false
          x: step
          y: loss
      - metrics/train_clip_validation.csv:
          cache: false
          x: step
          y: val_recall_at_1
  prepare_evaluation:
    cmd: python -m stages.prepare_evaluation
    deps:
      - outputs/fingerprint_code/prepare_evaluation.json
      - outputs/filter_pairs
      - .sources/sets/files
      - .sources/sets/0
      - .sources/sets/1
      - .sources/sets/2
      - .sources/sets/3
    params:
      - seed
      - data.image_size
      - prepare_evaluation
    outs:
      - outputs/prepare_evaluation
    metrics:
      - metrics/prepare_evaluation.json:
          cache: false
  sample:
    cmd: python -m stages.sample
    deps:
      - outputs/fingerprint_code/sample.json
      - outputs/filter_pairs
      - outputs/prepare_evaluation
      - outputs/train_bpe
      - outputs/train_prior
    params:
      - seed
      - sample
    outs:
      - outputs/sample
    metrics:
      - metrics/sample.json:
          cache: false
  rerank:
    cmd: python -m stages.rerank
    deps:
      - outputs/fingerprint_code/rerank.json
      - outputs/sample
      - outputs/train_dvae
      - outputs/train_clip
    params:
      - rerank
    outs:
      - outputs/rerank
    metrics:
      - metrics/rerank.json:
          cache: false
    plots:
      - metrics/rerank_scores.csv:
          cache: false
          x: candidates
          y: best_score
  find_overlap:
    cmd: python -m stages.find_overlap
    deps:
      - outputs/fingerprint_code/find_overlap.json
      - outputs/filter_pairs
      - outputs/prepare_evaluation
    params:
      - seed
      - data.image_size
      - find_overlap
    outs:
      - outputs/find_overlap
    metrics:
      - metrics/find_overlap.json:
          cache: false
    plots:
      - metrics/find_overlap_curve.csv:
          cache: false
          x: step
          y: loss
      - metrics/find_overlap_validation.csv:
          cache: false
          x: step
          y: val_loss
  reference_features:
    cmd: python -m stages.reference_features
    deps:
      - outputs/fingerprint_code/reference_features.json
      - outputs/prepare_evaluation
    params:
      - evaluate.features
      - evaluate.weights
      - evaluate.feature_size
      - evaluate.blur_radii
      - evaluate.batch_size
    outs:
      - outputs/reference_features
  evaluate:
    cmd: python -m stages.evaluate
    deps:
      - outputs/fingerprint_code/evaluate.json
      - outputs/filter_pairs
      - outputs/prepare_evaluation
      - outputs/train_dvae
      - outputs/train_clip
      - outputs/sample
      - outputs/rerank
      - outputs/find_overlap
      - outputs/reference_features
      - .sources/baselines/files
      - .sources/baselines/0
      - .sources/baselines/1
      - .sources/baselines/2
      - .sources/baselines/3
    params:
      - seed
      - evaluate
    outs:
      - outputs/evaluate
    metrics:
      - metrics/evaluate.json:
          cache: false
    plots:
      - metrics/evaluate_blur.csv:
          cache: false
          x: radius
          y: fid
      - metrics/evaluate_candidates.csv:
          cache: false
          x: candidates
          y: fid
  report:
    cmd: python -m stages.report
    deps:
      - outputs/fingerprint_code/report.json
      - outputs/filter_pairs
      - outputs/train_dvae
      - outputs/evaluate
      - metrics/find_overlap.json
      - metrics/train_dvae.json
      - metrics/train_prior.json
      - metrics/train_clip.json
      - metrics/train_dvae_curve.csv
      - metrics/train_dvae_validation.csv
      - metrics/train_prior_curve.csv
      - metrics/train_prior_validation.csv
      - metrics/train_clip_curve.csv
      - metrics/train_clip_validation.csv
      - metrics/find_overlap_curve.csv
      - metrics/find_overlap_validation.csv
    outs:
      - outputs/report
  record_run:
    cmd: python -m stages.record_run
    deps:
      - outputs/fingerprint_code/record_run.json
      - outputs/report
    params:
      - params.yaml:
    outs:
      - outputs/record_run:
          persist: true  # as for check_params
plots:
  - dVAE training loss:
      x: step
      y:
        metrics/train_dvae_curve.csv: loss
  - dVAE validation PSNR:
      x: step
      y:
        metrics/train_dvae_validation.csv: val_psnr
  - dVAE true and relaxed ELB:
      x: step
      y:
        metrics/train_dvae_validation.csv: [val_elb, val_relaxed_elb]
  - FID against blur radius:
      x: radius
      y:
        metrics/evaluate_blur.csv: [fid, fid_without_overlap, fid_random_removal]
  - IS against blur radius:
      x: radius
      y:
        metrics/evaluate_blur.csv: is
  - IS against candidates:
      x: candidates
      y:
        metrics/evaluate_candidates.csv: is
  - Prior training loss:
      x: step
      y:
        metrics/train_prior_curve.csv: [image_loss, text_loss]
  - Prior validation loss:
      x: step
      y:
        metrics/train_prior_validation.csv: [val_image_loss, val_image_loss_wrong_caption]
