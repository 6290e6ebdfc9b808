stages:
  check_params:
    cmd: python -m stages.check_params
    deps:
      - stages/check_params.py
      - pipeline/config/base.py
      - pipeline/config/combinations.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/distributed.py
      - pipeline/config/filter_pairs.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/config/rerank.py
      - pipeline/config/sample.py
      - pipeline/config/schema.py
      - pipeline/config/tokenize_images.py
      - pipeline/config/train_bpe.py
      - pipeline/config/train_clip.py
      - pipeline/config/train_dvae.py
      - pipeline/config/train_prior.py
      - pipeline/distributed/world.py
      - pipeline/files.py
      - pipeline/stage.py
      - pipeline/workspace.py
    params:
      - params.yaml:
    outs:
      - outputs/check_params:
          persist: true  # keeps it out of DVC's run cache, so that it really runs
  record_run:
    cmd: python -m stages.record_run
    deps:
      - outputs/report
      - stages/record_run.py
      - pipeline/config/base.py
      - pipeline/config/combinations.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/distributed.py
      - pipeline/config/filter_pairs.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/config/rerank.py
      - pipeline/config/sample.py
      - pipeline/config/schema.py
      - pipeline/config/tokenize_images.py
      - pipeline/config/train_bpe.py
      - pipeline/config/train_clip.py
      - pipeline/config/train_dvae.py
      - pipeline/config/train_prior.py
      - pipeline/distributed/world.py
      - pipeline/files.py
      - pipeline/stage.py
      - pipeline/workspace.py
    params:
      - params.yaml:
    outs:
      - outputs/record_run:
          persist: true  # as for check_params
  filter_pairs:
    cmd: python -m stages.filter_pairs
    deps:
      - stages/filter_pairs.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/filter_pairs.py
      - pipeline/config/load.py
      - pipeline/data/decode.py
      - pipeline/data/filtering.py
      - pipeline/data/filters/boilerplate.py
      - pipeline/data/filters/judge.py
      - pipeline/data/filters/language.py
      - pipeline/data/filters/verdicts.py
      - pipeline/data/gathering.py
      - pipeline/data/pool.py
      - pipeline/data/shard_writer.py
      - pipeline/data/shards.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/data/splitting.py
      - pipeline/data/survey.py
      - pipeline/data/tally.py
      - pipeline/distributed/world.py
      - pipeline/files.py
      - pipeline/stage.py
      - pipeline/workspace.py
    params:
      - data
      - filter_pairs
    outs:
      - outputs/filter_pairs
    metrics:
      - metrics/filter_pairs.json:
          cache: false
  train_dvae:
    cmd: python -m stages.train_dvae
    deps:
      - outputs/filter_pairs
      - stages/train_dvae.py
      - pipeline/checkpoint.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/train_dvae.py
      - pipeline/data/augment.py
      - pipeline/data/shards.py
      - pipeline/distributed/world.py
      - pipeline/dvae/kmeans.py
      - pipeline/dvae/logit_laplace.py
      - pipeline/dvae/model.py
      - pipeline/dvae/networks.py
      - pipeline/dvae/objective.py
      - pipeline/dvae/openai.py
      - pipeline/dvae/quality.py
      - pipeline/dvae/relaxation.py
      - pipeline/dvae/store.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/precision.py
      - pipeline/prefetch.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/training/averaging.py
      - pipeline/training/batches.py
      - pipeline/training/data_parallel.py
      - pipeline/training/dvae.py
      - pipeline/training/loop.py
      - pipeline/training/schedules.py
      - pipeline/training/starting_weights.py
      - pipeline/weights.py
      - pipeline/workspace.py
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
      - outputs/filter_pairs
      - outputs/train_dvae
      - stages/tokenize_images.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/tokenize_images.py
      - pipeline/data/augment.py
      - pipeline/data/shards.py
      - pipeline/data/tokens.py
      - pipeline/distributed/world.py
      - pipeline/dvae/logit_laplace.py
      - pipeline/dvae/model.py
      - pipeline/dvae/networks.py
      - pipeline/dvae/store.py
      - pipeline/dvae/tokenize.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/precision.py
      - pipeline/prefetch.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/weights.py
      - pipeline/workspace.py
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
      - outputs/train_bpe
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
  train_bpe:
    cmd: python -m stages.train_bpe
    deps:
      - outputs/filter_pairs
      - stages/train_bpe.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/train_bpe.py
      - pipeline/data/bpe.py
      - pipeline/data/bpe_training.py
      - pipeline/data/shards.py
      - pipeline/distributed/world.py
      - pipeline/files.py
      - pipeline/stage.py
      - pipeline/workspace.py
    params:
      - train_bpe
    outs:
      - outputs/train_bpe
    metrics:
      - metrics/train_bpe.json:
          cache: false
  train_clip:
    cmd: python -m stages.train_clip
    deps:
      - outputs/filter_pairs
      - outputs/train_bpe
      - stages/train_clip.py
      - pipeline/checkpoint.py
      - pipeline/clip/contrastive.py
      - pipeline/clip/pretrained.py
      - pipeline/clip/reranker.py
      - pipeline/clip/store.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/train_clip.py
      - pipeline/data/augment.py
      - pipeline/data/bpe.py
      - pipeline/data/shards.py
      - pipeline/distributed/world.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/precision.py
      - pipeline/prefetch.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/training/averaging.py
      - pipeline/training/batches.py
      - pipeline/training/clip.py
      - pipeline/training/clip_quality.py
      - pipeline/training/data_parallel.py
      - pipeline/training/loop.py
      - pipeline/training/schedules.py
      - pipeline/weights.py
      - pipeline/workspace.py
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
  sample:
    cmd: python -m stages.sample
    deps:
      - outputs/filter_pairs
      - outputs/prepare_evaluation
      - outputs/train_bpe
      - outputs/train_prior
      - stages/sample.py
      - pipeline/checkpoint.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/sample.py
      - pipeline/data/bpe.py
      - pipeline/data/shards.py
      - pipeline/distributed/world.py
      - pipeline/evaluation/sets.py
      - pipeline/files.py
      - pipeline/precision.py
      - pipeline/prior/attention.py
      - pipeline/prior/cache.py
      - pipeline/prior/embedding.py
      - pipeline/prior/masks.py
      - pipeline/prior/model.py
      - pipeline/prior/resblocks.py
      - pipeline/prior/sampler.py
      - pipeline/prior/shape.py
      - pipeline/prior/store.py
      - pipeline/prior/unembedding.py
      - pipeline/sampling/candidates.py
      - pipeline/sampling/fingerprints.py
      - pipeline/sampling/sample_sets.py
      - pipeline/sampling/shards.py
      - pipeline/sampling/store.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/weights.py
      - pipeline/workspace.py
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
      - outputs/sample
      - outputs/train_dvae
      - outputs/train_clip
      - stages/rerank.py
      - pipeline/checkpoint.py
      - pipeline/clip/reranker.py
      - pipeline/clip/store.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/rerank.py
      - pipeline/data/bpe.py
      - pipeline/distributed/world.py
      - pipeline/dvae/logit_laplace.py
      - pipeline/dvae/model.py
      - pipeline/dvae/networks.py
      - pipeline/dvae/store.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/precision.py
      - pipeline/prior/attention.py
      - pipeline/prior/embedding.py
      - pipeline/prior/masks.py
      - pipeline/prior/model.py
      - pipeline/prior/resblocks.py
      - pipeline/prior/shape.py
      - pipeline/prior/store.py
      - pipeline/prior/unembedding.py
      - pipeline/sampling/fingerprints.py
      - pipeline/sampling/rerank_sets.py
      - pipeline/sampling/reranking.py
      - pipeline/sampling/shards.py
      - pipeline/sampling/store.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/weights.py
      - pipeline/workspace.py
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
  prepare_evaluation:
    cmd: python -m stages.prepare_evaluation
    deps:
      - outputs/filter_pairs
      - stages/prepare_evaluation.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/data/augment.py
      - pipeline/data/decode.py
      - pipeline/data/shards.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/distributed/world.py
      - pipeline/evaluation/pictures.py
      - pipeline/evaluation/preparation.py
      - pipeline/evaluation/sets.py
      - pipeline/files.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/workspace.py
    params:
      - seed
      - data.image_size
      - prepare_evaluation
    outs:
      - outputs/prepare_evaluation
    metrics:
      - metrics/prepare_evaluation.json:
          cache: false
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
  - Prior training loss:
      x: step
      y:
        metrics/train_prior_curve.csv: [image_loss, text_loss]
  - Prior validation loss:
      x: step
      y:
        metrics/train_prior_validation.csv: [val_image_loss, val_image_loss_wrong_caption]
