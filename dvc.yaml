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
      - pipeline/config/evaluate.py
      - pipeline/config/filter_pairs.py
      - pipeline/config/find_overlap.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/config/rerank.py
      - pipeline/config/sample.py
      - pipeline/config/schema.py
      - pipeline/config/shape.py
      - pipeline/config/tokenize_images.py
      - pipeline/config/train_bpe.py
      - pipeline/config/train_clip.py
      - pipeline/config/train_dvae.py
      - pipeline/config/train_prior.py
      - pipeline/core/arrays.py
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/seeds.py
      - pipeline/core/world.py
      - pipeline/data/augment.py
      - pipeline/data/bpe.py
      - pipeline/data/evaluation_sets.py
      - pipeline/data/shards.py
      - pipeline/evaluation/clip_score.py
      - pipeline/evaluation/frechet.py
      - pipeline/evaluation/preflight.py
      - pipeline/features/blur.py
      - pipeline/features/extraction.py
      - pipeline/features/extractors.py
      - pipeline/features/pretrained.py
      - pipeline/features/streams.py
      - pipeline/models/clip/pretrained.py
      - pipeline/models/clip/reranker.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/base.py
      - pipeline/sources/colour_names.py
      - pipeline/sources/columns.py
      - pipeline/sources/cub.py
      - pipeline/sources/decode.py
      - pipeline/sources/delimited.py
      - pipeline/sources/demo.py
      - pipeline/sources/detect.py
      - pipeline/sources/downloaded.py
      - pipeline/sources/folder.py
      - pipeline/sources/jpeg.py
      - pipeline/sources/json_rows.py
      - pipeline/sources/paths.py
      - pipeline/sources/pictures.py
      - pipeline/sources/repaint.py
      - pipeline/sources/spill.py
      - pipeline/sources/table.py
      - pipeline/sources/text.py
      - pipeline/sources/webdataset.py
      - pipeline/training/run.py
    params:
      - params.yaml:
    outs:
      - outputs/check_params:
          persist: true  # keeps it out of DVC's run cache, so that it really runs
  locate_sources:
    cmd: python -m stages.locate_sources
    deps:
      - outputs/check_params
      - stages/locate_sources.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/evaluate.py
      - pipeline/config/filter_pairs.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/core/files.py
      - pipeline/core/seeds.py
      - pipeline/core/world.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/base.py
      - pipeline/sources/colour_names.py
      - pipeline/sources/columns.py
      - pipeline/sources/cub.py
      - pipeline/sources/decode.py
      - pipeline/sources/delimited.py
      - pipeline/sources/demo.py
      - pipeline/sources/detect.py
      - pipeline/sources/downloaded.py
      - pipeline/sources/folder.py
      - pipeline/sources/jpeg.py
      - pipeline/sources/json_rows.py
      - pipeline/sources/paths.py
      - pipeline/sources/pictures.py
      - pipeline/sources/repaint.py
      - pipeline/sources/spill.py
      - pipeline/sources/table.py
      - pipeline/sources/text.py
      - pipeline/sources/watch.py
      - pipeline/sources/watching.py
      - pipeline/sources/webdataset.py
      - pipeline/training/run.py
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
      - stages/filter_pairs.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/filter_pairs.py
      - pipeline/config/load.py
      - pipeline/core/files.py
      - pipeline/core/seeds.py
      - pipeline/core/world.py
      - pipeline/data/shards.py
      - pipeline/filtering/boilerplate.py
      - pipeline/filtering/gathering.py
      - pipeline/filtering/judge.py
      - pipeline/filtering/language.py
      - pipeline/filtering/pool.py
      - pipeline/filtering/shard_writer.py
      - pipeline/filtering/splitting.py
      - pipeline/filtering/survey.py
      - pipeline/filtering/tally.py
      - pipeline/filtering/verdicts.py
      - pipeline/filtering/workers.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/base.py
      - pipeline/sources/colour_names.py
      - pipeline/sources/columns.py
      - pipeline/sources/cub.py
      - pipeline/sources/decode.py
      - pipeline/sources/delimited.py
      - pipeline/sources/demo.py
      - pipeline/sources/detect.py
      - pipeline/sources/downloaded.py
      - pipeline/sources/folder.py
      - pipeline/sources/jpeg.py
      - pipeline/sources/json_rows.py
      - pipeline/sources/paths.py
      - pipeline/sources/repaint.py
      - pipeline/sources/spill.py
      - pipeline/sources/table.py
      - pipeline/sources/text.py
      - pipeline/sources/watch.py
      - pipeline/sources/webdataset.py
      - pipeline/training/run.py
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
      - outputs/filter_pairs
      - stages/train_bpe.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/train_bpe.py
      - pipeline/core/files.py
      - pipeline/core/world.py
      - pipeline/data/bpe.py
      - pipeline/data/bpe_training.py
      - pipeline/data/shards.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/decode.py
      - pipeline/sources/jpeg.py
      - pipeline/training/run.py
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
      - outputs/filter_pairs
      - stages/train_dvae.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/train_dvae.py
      - pipeline/core/checkpoint.py
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/prefetch.py
      - pipeline/core/seeds.py
      - pipeline/core/weights.py
      - pipeline/core/world.py
      - pipeline/data/augment.py
      - pipeline/data/shards.py
      - pipeline/models/dvae/kmeans.py
      - pipeline/models/dvae/logit_laplace.py
      - pipeline/models/dvae/model.py
      - pipeline/models/dvae/networks.py
      - pipeline/models/dvae/objective.py
      - pipeline/models/dvae/openai.py
      - pipeline/models/dvae/relaxation.py
      - pipeline/models/dvae/store.py
      - pipeline/numerics/adamw.py
      - pipeline/numerics/formats.py
      - pipeline/numerics/muon.py
      - pipeline/numerics/precision.py
      - pipeline/numerics/winograd.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/decode.py
      - pipeline/sources/jpeg.py
      - pipeline/training/averaging.py
      - pipeline/training/batches.py
      - pipeline/training/data_parallel.py
      - pipeline/training/dvae.py
      - pipeline/training/loop.py
      - pipeline/training/run.py
      - pipeline/training/schedules.py
      - pipeline/training/starting_weights.py
      - pipeline/training/validation/dvae.py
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
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/prefetch.py
      - pipeline/core/seeds.py
      - pipeline/core/weights.py
      - pipeline/core/world.py
      - pipeline/data/augment.py
      - pipeline/data/shards.py
      - pipeline/data/tokens.py
      - pipeline/models/dvae/logit_laplace.py
      - pipeline/models/dvae/model.py
      - pipeline/models/dvae/networks.py
      - pipeline/models/dvae/store.py
      - pipeline/numerics/precision.py
      - pipeline/numerics/winograd.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sampling/tokenize.py
      - pipeline/sources/decode.py
      - pipeline/sources/jpeg.py
      - pipeline/training/run.py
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
      - outputs/train_dvae
      - outputs/tokenize_images
      - stages/train_prior.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/distributed.py
      - pipeline/config/load.py
      - pipeline/config/shape.py
      - pipeline/config/train_prior.py
      - pipeline/core/checkpoint.py
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/prefetch.py
      - pipeline/core/seeds.py
      - pipeline/core/weights.py
      - pipeline/core/world.py
      - pipeline/data/bpe.py
      - pipeline/data/tokens.py
      - pipeline/distributed/exchange.py
      - pipeline/distributed/mesh.py
      - pipeline/distributed/powersgd.py
      - pipeline/distributed/reduction.py
      - pipeline/distributed/sharding.py
      - pipeline/models/dvae/logit_laplace.py
      - pipeline/models/dvae/model.py
      - pipeline/models/dvae/networks.py
      - pipeline/models/dvae/store.py
      - pipeline/models/prior/attention.py
      - pipeline/models/prior/cache.py
      - pipeline/models/prior/embedding.py
      - pipeline/models/prior/masks.py
      - pipeline/models/prior/model.py
      - pipeline/models/prior/packing.py
      - pipeline/models/prior/resblocks.py
      - pipeline/models/prior/sampler.py
      - pipeline/models/prior/store.py
      - pipeline/models/prior/unembedding.py
      - pipeline/numerics/adamw.py
      - pipeline/numerics/formats.py
      - pipeline/numerics/gradient_scaling.py
      - pipeline/numerics/matmul.py
      - pipeline/numerics/muon.py
      - pipeline/numerics/precision.py
      - pipeline/numerics/split_attention.py
      - pipeline/numerics/winograd.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/training/averaging.py
      - pipeline/training/batches.py
      - pipeline/training/loop.py
      - pipeline/training/previews/prior.py
      - pipeline/training/prior.py
      - pipeline/training/prior_batches.py
      - pipeline/training/prior_update.py
      - pipeline/training/run.py
      - pipeline/training/schedules.py
      - pipeline/training/starting_weights.py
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
      - outputs/filter_pairs
      - outputs/train_bpe
      - stages/train_clip.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/train_clip.py
      - pipeline/core/checkpoint.py
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/prefetch.py
      - pipeline/core/seeds.py
      - pipeline/core/weights.py
      - pipeline/core/world.py
      - pipeline/data/augment.py
      - pipeline/data/bpe.py
      - pipeline/data/shards.py
      - pipeline/models/clip/contrastive.py
      - pipeline/models/clip/pretrained.py
      - pipeline/models/clip/reranker.py
      - pipeline/models/clip/store.py
      - pipeline/numerics/adamw.py
      - pipeline/numerics/formats.py
      - pipeline/numerics/muon.py
      - pipeline/numerics/precision.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/decode.py
      - pipeline/sources/jpeg.py
      - pipeline/training/averaging.py
      - pipeline/training/batches.py
      - pipeline/training/clip.py
      - pipeline/training/data_parallel.py
      - pipeline/training/loop.py
      - pipeline/training/run.py
      - pipeline/training/schedules.py
      - pipeline/training/starting_weights.py
      - pipeline/training/validation/clip.py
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
      - outputs/filter_pairs
      - .sources/sets/files
      - .sources/sets/0
      - .sources/sets/1
      - .sources/sets/2
      - .sources/sets/3
      - stages/prepare_evaluation.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/core/arrays.py
      - pipeline/core/files.py
      - pipeline/core/seeds.py
      - pipeline/core/world.py
      - pipeline/data/augment.py
      - pipeline/data/evaluation_sets.py
      - pipeline/data/shards.py
      - pipeline/evaluation/preparation.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/base.py
      - pipeline/sources/colour_names.py
      - pipeline/sources/columns.py
      - pipeline/sources/cub.py
      - pipeline/sources/decode.py
      - pipeline/sources/delimited.py
      - pipeline/sources/demo.py
      - pipeline/sources/detect.py
      - pipeline/sources/downloaded.py
      - pipeline/sources/folder.py
      - pipeline/sources/jpeg.py
      - pipeline/sources/json_rows.py
      - pipeline/sources/paths.py
      - pipeline/sources/pictures.py
      - pipeline/sources/repaint.py
      - pipeline/sources/spill.py
      - pipeline/sources/table.py
      - pipeline/sources/text.py
      - pipeline/sources/webdataset.py
      - pipeline/training/run.py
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
      - outputs/filter_pairs
      - outputs/prepare_evaluation
      - outputs/train_bpe
      - outputs/train_prior
      - stages/sample.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/sample.py
      - pipeline/config/shape.py
      - pipeline/core/arrays.py
      - pipeline/core/checkpoint.py
      - pipeline/core/files.py
      - pipeline/core/seeds.py
      - pipeline/core/weights.py
      - pipeline/core/world.py
      - pipeline/data/bpe.py
      - pipeline/data/evaluation_sets.py
      - pipeline/data/shards.py
      - pipeline/models/prior/attention.py
      - pipeline/models/prior/cache.py
      - pipeline/models/prior/embedding.py
      - pipeline/models/prior/masks.py
      - pipeline/models/prior/model.py
      - pipeline/models/prior/packing.py
      - pipeline/models/prior/resblocks.py
      - pipeline/models/prior/sampler.py
      - pipeline/models/prior/store.py
      - pipeline/models/prior/unembedding.py
      - pipeline/numerics/matmul.py
      - pipeline/numerics/precision.py
      - pipeline/numerics/split_attention.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sampling/candidates.py
      - pipeline/sampling/fingerprints.py
      - pipeline/sampling/sample_sets.py
      - pipeline/sampling/shards.py
      - pipeline/sampling/store.py
      - pipeline/sources/decode.py
      - pipeline/sources/jpeg.py
      - pipeline/training/run.py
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
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/rerank.py
      - pipeline/config/shape.py
      - pipeline/core/arrays.py
      - pipeline/core/checkpoint.py
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/seeds.py
      - pipeline/core/weights.py
      - pipeline/core/world.py
      - pipeline/data/bpe.py
      - pipeline/models/clip/reranker.py
      - pipeline/models/clip/store.py
      - pipeline/models/dvae/logit_laplace.py
      - pipeline/models/dvae/model.py
      - pipeline/models/dvae/networks.py
      - pipeline/models/dvae/store.py
      - pipeline/models/prior/attention.py
      - pipeline/models/prior/embedding.py
      - pipeline/models/prior/masks.py
      - pipeline/models/prior/model.py
      - pipeline/models/prior/resblocks.py
      - pipeline/models/prior/store.py
      - pipeline/models/prior/unembedding.py
      - pipeline/numerics/matmul.py
      - pipeline/numerics/precision.py
      - pipeline/numerics/split_attention.py
      - pipeline/numerics/winograd.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sampling/fingerprints.py
      - pipeline/sampling/rerank_sets.py
      - pipeline/sampling/reranking.py
      - pipeline/sampling/shards.py
      - pipeline/sampling/store.py
      - pipeline/training/run.py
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
      - outputs/filter_pairs
      - outputs/prepare_evaluation
      - stages/find_overlap.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/evaluate.py
      - pipeline/config/find_overlap.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/core/arrays.py
      - pipeline/core/checkpoint.py
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/prefetch.py
      - pipeline/core/seeds.py
      - pipeline/core/weights.py
      - pipeline/core/world.py
      - pipeline/data/augment.py
      - pipeline/data/evaluation_sets.py
      - pipeline/data/shards.py
      - pipeline/evaluation/frechet.py
      - pipeline/evaluation/inception_score.py
      - pipeline/evaluation/kernel_distance.py
      - pipeline/evaluation/overlap_sets.py
      - pipeline/evaluation/scores.py
      - pipeline/features/blur.py
      - pipeline/features/extraction.py
      - pipeline/features/extractors.py
      - pipeline/features/pretrained.py
      - pipeline/features/streams.py
      - pipeline/models/clip/contrastive.py
      - pipeline/numerics/adamw.py
      - pipeline/numerics/formats.py
      - pipeline/numerics/muon.py
      - pipeline/overlap/alignment.py
      - pipeline/overlap/calibration.py
      - pipeline/overlap/matcher.py
      - pipeline/overlap/nearest.py
      - pipeline/overlap/planting.py
      - pipeline/overlap/search.py
      - pipeline/report/html.py
      - pipeline/report/pairs.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/base.py
      - pipeline/sources/colour_names.py
      - pipeline/sources/columns.py
      - pipeline/sources/cub.py
      - pipeline/sources/decode.py
      - pipeline/sources/delimited.py
      - pipeline/sources/demo.py
      - pipeline/sources/detect.py
      - pipeline/sources/downloaded.py
      - pipeline/sources/folder.py
      - pipeline/sources/jpeg.py
      - pipeline/sources/json_rows.py
      - pipeline/sources/paths.py
      - pipeline/sources/pictures.py
      - pipeline/sources/repaint.py
      - pipeline/sources/spill.py
      - pipeline/sources/table.py
      - pipeline/sources/text.py
      - pipeline/sources/webdataset.py
      - pipeline/training/averaging.py
      - pipeline/training/data_parallel.py
      - pipeline/training/loop.py
      - pipeline/training/matcher.py
      - pipeline/training/run.py
      - pipeline/training/schedules.py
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
      - outputs/prepare_evaluation
      - stages/reference_features.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/evaluate.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/core/arrays.py
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/seeds.py
      - pipeline/core/world.py
      - pipeline/data/augment.py
      - pipeline/data/evaluation_sets.py
      - pipeline/data/shards.py
      - pipeline/evaluation/references.py
      - pipeline/features/blur.py
      - pipeline/features/extraction.py
      - pipeline/features/extractors.py
      - pipeline/features/pretrained.py
      - pipeline/features/streams.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/base.py
      - pipeline/sources/colour_names.py
      - pipeline/sources/columns.py
      - pipeline/sources/cub.py
      - pipeline/sources/decode.py
      - pipeline/sources/delimited.py
      - pipeline/sources/demo.py
      - pipeline/sources/detect.py
      - pipeline/sources/downloaded.py
      - pipeline/sources/folder.py
      - pipeline/sources/jpeg.py
      - pipeline/sources/json_rows.py
      - pipeline/sources/paths.py
      - pipeline/sources/pictures.py
      - pipeline/sources/repaint.py
      - pipeline/sources/spill.py
      - pipeline/sources/table.py
      - pipeline/sources/text.py
      - pipeline/sources/webdataset.py
      - pipeline/training/run.py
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
      - stages/evaluate.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/evaluate.py
      - pipeline/config/find_overlap.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/config/shape.py
      - pipeline/core/arrays.py
      - pipeline/core/checkpoint.py
      - pipeline/core/files.py
      - pipeline/core/images.py
      - pipeline/core/seeds.py
      - pipeline/core/weights.py
      - pipeline/core/world.py
      - pipeline/data/augment.py
      - pipeline/data/bpe.py
      - pipeline/data/evaluation_sets.py
      - pipeline/data/shards.py
      - pipeline/evaluation/clip_score.py
      - pipeline/evaluation/contenders.py
      - pipeline/evaluation/evaluate_sets.py
      - pipeline/evaluation/frechet.py
      - pipeline/evaluation/gallery.py
      - pipeline/evaluation/inception_score.py
      - pipeline/evaluation/kernel_distance.py
      - pipeline/evaluation/overlap_sets.py
      - pipeline/evaluation/references.py
      - pipeline/evaluation/results.py
      - pipeline/evaluation/scores.py
      - pipeline/features/blur.py
      - pipeline/features/extraction.py
      - pipeline/features/extractors.py
      - pipeline/features/pretrained.py
      - pipeline/features/streams.py
      - pipeline/filtering/splitting.py
      - pipeline/models/clip/pretrained.py
      - pipeline/models/clip/reranker.py
      - pipeline/models/clip/store.py
      - pipeline/models/dvae/logit_laplace.py
      - pipeline/models/dvae/model.py
      - pipeline/models/dvae/networks.py
      - pipeline/models/dvae/store.py
      - pipeline/models/prior/attention.py
      - pipeline/models/prior/embedding.py
      - pipeline/models/prior/masks.py
      - pipeline/models/prior/model.py
      - pipeline/models/prior/resblocks.py
      - pipeline/models/prior/store.py
      - pipeline/models/prior/unembedding.py
      - pipeline/numerics/matmul.py
      - pipeline/numerics/precision.py
      - pipeline/numerics/split_attention.py
      - pipeline/numerics/winograd.py
      - pipeline/overlap/alignment.py
      - pipeline/overlap/calibration.py
      - pipeline/overlap/matcher.py
      - pipeline/overlap/nearest.py
      - pipeline/overlap/planting.py
      - pipeline/overlap/search.py
      - pipeline/report/html.py
      - pipeline/report/pairs.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sampling/fingerprints.py
      - pipeline/sampling/reranking.py
      - pipeline/sampling/store.py
      - pipeline/sources/base.py
      - pipeline/sources/colour_names.py
      - pipeline/sources/columns.py
      - pipeline/sources/cub.py
      - pipeline/sources/decode.py
      - pipeline/sources/delimited.py
      - pipeline/sources/demo.py
      - pipeline/sources/detect.py
      - pipeline/sources/downloaded.py
      - pipeline/sources/folder.py
      - pipeline/sources/jpeg.py
      - pipeline/sources/json_rows.py
      - pipeline/sources/paths.py
      - pipeline/sources/pictures.py
      - pipeline/sources/repaint.py
      - pipeline/sources/spill.py
      - pipeline/sources/table.py
      - pipeline/sources/text.py
      - pipeline/sources/webdataset.py
      - pipeline/training/run.py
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
      - outputs/filter_pairs
      - outputs/train_dvae
      - outputs/evaluate
      - metrics/find_overlap.json
      - metrics/train_dvae_curve.csv
      - metrics/train_dvae_validation.csv
      - metrics/train_prior_curve.csv
      - metrics/train_prior_validation.csv
      - metrics/train_clip_curve.csv
      - metrics/train_clip_validation.csv
      - metrics/find_overlap_curve.csv
      - metrics/find_overlap_validation.csv
      - stages/report.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/evaluate.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/core/files.py
      - pipeline/core/world.py
      - pipeline/data/shards.py
      - pipeline/evaluation/results.py
      - pipeline/report/charts.py
      - pipeline/report/curves.py
      - pipeline/report/html.py
      - pipeline/report/page.py
      - pipeline/report/sweeps.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/sources/decode.py
      - pipeline/sources/jpeg.py
      - pipeline/training/run.py
    outs:
      - outputs/report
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
      - pipeline/config/evaluate.py
      - pipeline/config/filter_pairs.py
      - pipeline/config/find_overlap.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/config/rerank.py
      - pipeline/config/sample.py
      - pipeline/config/schema.py
      - pipeline/config/shape.py
      - pipeline/config/tokenize_images.py
      - pipeline/config/train_bpe.py
      - pipeline/config/train_clip.py
      - pipeline/config/train_dvae.py
      - pipeline/config/train_prior.py
      - pipeline/core/files.py
      - pipeline/core/world.py
      - pipeline/runner/stage.py
      - pipeline/runner/workspace.py
      - pipeline/training/run.py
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
