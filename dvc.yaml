stages:
  check_params:
    cmd: python -m stages.check_params
    deps:
      - stages/check_params.py
      - pipeline/arrays.py
      - pipeline/clip/pretrained.py
      - pipeline/clip/reranker.py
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
      - pipeline/config/tokenize_images.py
      - pipeline/config/train_bpe.py
      - pipeline/config/train_clip.py
      - pipeline/config/train_dvae.py
      - pipeline/config/train_prior.py
      - pipeline/data/augment.py
      - pipeline/data/bpe.py
      - pipeline/data/decode.py
      - pipeline/data/downloaded.py
      - pipeline/data/jpeg.py
      - pipeline/data/shards.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/colour_names.py
      - pipeline/data/sources/columns.py
      - pipeline/data/sources/cub.py
      - pipeline/data/sources/delimited.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/data/sources/folder.py
      - pipeline/data/sources/json_rows.py
      - pipeline/data/sources/paths.py
      - pipeline/data/sources/repaint.py
      - pipeline/data/sources/spill.py
      - pipeline/data/sources/table.py
      - pipeline/data/sources/text.py
      - pipeline/data/sources/webdataset.py
      - pipeline/distributed/world.py
      - pipeline/evaluation/blur.py
      - pipeline/evaluation/clip_score.py
      - pipeline/evaluation/extraction.py
      - pipeline/evaluation/features.py
      - pipeline/evaluation/frechet.py
      - pipeline/evaluation/pictures.py
      - pipeline/evaluation/preflight.py
      - pipeline/evaluation/pretrained.py
      - pipeline/evaluation/sets.py
      - pipeline/evaluation/streams.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/prior/shape.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/workspace.py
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
      - pipeline/data/decode.py
      - pipeline/data/downloaded.py
      - pipeline/data/jpeg.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/colour_names.py
      - pipeline/data/sources/columns.py
      - pipeline/data/sources/cub.py
      - pipeline/data/sources/delimited.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/data/sources/folder.py
      - pipeline/data/sources/json_rows.py
      - pipeline/data/sources/paths.py
      - pipeline/data/sources/repaint.py
      - pipeline/data/sources/spill.py
      - pipeline/data/sources/table.py
      - pipeline/data/sources/text.py
      - pipeline/data/sources/webdataset.py
      - pipeline/data/watch.py
      - pipeline/distributed/world.py
      - pipeline/evaluation/pictures.py
      - pipeline/evaluation/watching.py
      - pipeline/files.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/workspace.py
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
      - pipeline/data/decode.py
      - pipeline/data/downloaded.py
      - pipeline/data/filtering.py
      - pipeline/data/filters/boilerplate.py
      - pipeline/data/filters/judge.py
      - pipeline/data/filters/language.py
      - pipeline/data/filters/verdicts.py
      - pipeline/data/gathering.py
      - pipeline/data/jpeg.py
      - pipeline/data/pool.py
      - pipeline/data/shard_writer.py
      - pipeline/data/shards.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/colour_names.py
      - pipeline/data/sources/columns.py
      - pipeline/data/sources/cub.py
      - pipeline/data/sources/delimited.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/data/sources/folder.py
      - pipeline/data/sources/json_rows.py
      - pipeline/data/sources/paths.py
      - pipeline/data/sources/repaint.py
      - pipeline/data/sources/spill.py
      - pipeline/data/sources/table.py
      - pipeline/data/sources/text.py
      - pipeline/data/sources/webdataset.py
      - pipeline/data/splitting.py
      - pipeline/data/survey.py
      - pipeline/data/tally.py
      - pipeline/data/watch.py
      - pipeline/distributed/world.py
      - pipeline/files.py
      - pipeline/seeds.py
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
      - pipeline/data/decode.py
      - pipeline/data/jpeg.py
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
      - pipeline/data/decode.py
      - pipeline/data/jpeg.py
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
      - pipeline/dvae/winograd.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/numerics/adamw.py
      - pipeline/numerics/formats.py
      - pipeline/numerics/muon.py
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
      - pipeline/data/decode.py
      - pipeline/data/jpeg.py
      - pipeline/data/shards.py
      - pipeline/data/tokens.py
      - pipeline/distributed/world.py
      - pipeline/dvae/logit_laplace.py
      - pipeline/dvae/model.py
      - pipeline/dvae/networks.py
      - pipeline/dvae/store.py
      - pipeline/dvae/tokenize.py
      - pipeline/dvae/winograd.py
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
      - outputs/train_dvae
      - outputs/tokenize_images
      - stages/train_prior.py
      - pipeline/checkpoint.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/distributed.py
      - pipeline/config/load.py
      - pipeline/config/train_prior.py
      - pipeline/data/bpe.py
      - pipeline/data/tokens.py
      - pipeline/distributed/exchange.py
      - pipeline/distributed/mesh.py
      - pipeline/distributed/powersgd.py
      - pipeline/distributed/reduction.py
      - pipeline/distributed/sharding.py
      - pipeline/distributed/world.py
      - pipeline/dvae/logit_laplace.py
      - pipeline/dvae/model.py
      - pipeline/dvae/networks.py
      - pipeline/dvae/store.py
      - pipeline/dvae/winograd.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/numerics/adamw.py
      - pipeline/numerics/formats.py
      - pipeline/numerics/gradient_scaling.py
      - pipeline/numerics/muon.py
      - pipeline/precision.py
      - pipeline/prefetch.py
      - pipeline/prior/attention.py
      - pipeline/prior/cache.py
      - pipeline/prior/embedding.py
      - pipeline/prior/masks.py
      - pipeline/prior/model.py
      - pipeline/prior/packing.py
      - pipeline/prior/resblocks.py
      - pipeline/prior/sampler.py
      - pipeline/prior/shape.py
      - pipeline/prior/split_attention.py
      - pipeline/prior/store.py
      - pipeline/prior/unembedding.py
      - pipeline/products.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/training/averaging.py
      - pipeline/training/batches.py
      - pipeline/training/loop.py
      - pipeline/training/prior.py
      - pipeline/training/prior_batches.py
      - pipeline/training/prior_monitor.py
      - pipeline/training/prior_update.py
      - pipeline/training/schedules.py
      - pipeline/training/starting_weights.py
      - pipeline/weights.py
      - pipeline/workspace.py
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
      - pipeline/data/decode.py
      - pipeline/data/jpeg.py
      - pipeline/data/shards.py
      - pipeline/distributed/world.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/numerics/adamw.py
      - pipeline/numerics/formats.py
      - pipeline/numerics/muon.py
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
      - pipeline/training/starting_weights.py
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
      - pipeline/arrays.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/data/augment.py
      - pipeline/data/decode.py
      - pipeline/data/downloaded.py
      - pipeline/data/jpeg.py
      - pipeline/data/shards.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/colour_names.py
      - pipeline/data/sources/columns.py
      - pipeline/data/sources/cub.py
      - pipeline/data/sources/delimited.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/data/sources/folder.py
      - pipeline/data/sources/json_rows.py
      - pipeline/data/sources/paths.py
      - pipeline/data/sources/repaint.py
      - pipeline/data/sources/spill.py
      - pipeline/data/sources/table.py
      - pipeline/data/sources/text.py
      - pipeline/data/sources/webdataset.py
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
  sample:
    cmd: python -m stages.sample
    deps:
      - outputs/filter_pairs
      - outputs/prepare_evaluation
      - outputs/train_bpe
      - outputs/train_prior
      - stages/sample.py
      - pipeline/arrays.py
      - pipeline/checkpoint.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/load.py
      - pipeline/config/sample.py
      - pipeline/data/bpe.py
      - pipeline/data/decode.py
      - pipeline/data/jpeg.py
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
      - pipeline/prior/packing.py
      - pipeline/prior/resblocks.py
      - pipeline/prior/sampler.py
      - pipeline/prior/shape.py
      - pipeline/prior/split_attention.py
      - pipeline/prior/store.py
      - pipeline/prior/unembedding.py
      - pipeline/products.py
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
      - pipeline/arrays.py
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
      - pipeline/dvae/winograd.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/precision.py
      - pipeline/prior/attention.py
      - pipeline/prior/embedding.py
      - pipeline/prior/masks.py
      - pipeline/prior/model.py
      - pipeline/prior/resblocks.py
      - pipeline/prior/shape.py
      - pipeline/prior/split_attention.py
      - pipeline/prior/store.py
      - pipeline/prior/unembedding.py
      - pipeline/products.py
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
  find_overlap:
    cmd: python -m stages.find_overlap
    deps:
      - outputs/filter_pairs
      - outputs/prepare_evaluation
      - stages/find_overlap.py
      - pipeline/arrays.py
      - pipeline/checkpoint.py
      - pipeline/clip/contrastive.py
      - pipeline/config/base.py
      - pipeline/config/data.py
      - pipeline/config/declared.py
      - pipeline/config/evaluate.py
      - pipeline/config/find_overlap.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/data/augment.py
      - pipeline/data/decode.py
      - pipeline/data/downloaded.py
      - pipeline/data/jpeg.py
      - pipeline/data/shards.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/colour_names.py
      - pipeline/data/sources/columns.py
      - pipeline/data/sources/cub.py
      - pipeline/data/sources/delimited.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/data/sources/folder.py
      - pipeline/data/sources/json_rows.py
      - pipeline/data/sources/paths.py
      - pipeline/data/sources/repaint.py
      - pipeline/data/sources/spill.py
      - pipeline/data/sources/table.py
      - pipeline/data/sources/text.py
      - pipeline/data/sources/webdataset.py
      - pipeline/distributed/world.py
      - pipeline/evaluation/alignment.py
      - pipeline/evaluation/blur.py
      - pipeline/evaluation/calibration.py
      - pipeline/evaluation/extraction.py
      - pipeline/evaluation/features.py
      - pipeline/evaluation/frechet.py
      - pipeline/evaluation/inception_score.py
      - pipeline/evaluation/kernel_distance.py
      - pipeline/evaluation/matcher.py
      - pipeline/evaluation/overlap.py
      - pipeline/evaluation/overlap_sets.py
      - pipeline/evaluation/pictures.py
      - pipeline/evaluation/planting.py
      - pipeline/evaluation/pretrained.py
      - pipeline/evaluation/scores.py
      - pipeline/evaluation/search.py
      - pipeline/evaluation/sets.py
      - pipeline/evaluation/streams.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/numerics/adamw.py
      - pipeline/numerics/formats.py
      - pipeline/numerics/muon.py
      - pipeline/prefetch.py
      - pipeline/report/html.py
      - pipeline/report/pairs.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/training/averaging.py
      - pipeline/training/data_parallel.py
      - pipeline/training/loop.py
      - pipeline/training/matcher.py
      - pipeline/training/schedules.py
      - pipeline/weights.py
      - pipeline/workspace.py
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
      - pipeline/arrays.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/evaluate.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/data/augment.py
      - pipeline/data/decode.py
      - pipeline/data/downloaded.py
      - pipeline/data/jpeg.py
      - pipeline/data/shards.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/colour_names.py
      - pipeline/data/sources/columns.py
      - pipeline/data/sources/cub.py
      - pipeline/data/sources/delimited.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/data/sources/folder.py
      - pipeline/data/sources/json_rows.py
      - pipeline/data/sources/paths.py
      - pipeline/data/sources/repaint.py
      - pipeline/data/sources/spill.py
      - pipeline/data/sources/table.py
      - pipeline/data/sources/text.py
      - pipeline/data/sources/webdataset.py
      - pipeline/distributed/world.py
      - pipeline/evaluation/blur.py
      - pipeline/evaluation/extraction.py
      - pipeline/evaluation/features.py
      - pipeline/evaluation/pictures.py
      - pipeline/evaluation/pretrained.py
      - pipeline/evaluation/references.py
      - pipeline/evaluation/sets.py
      - pipeline/evaluation/streams.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/workspace.py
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
      - pipeline/arrays.py
      - pipeline/checkpoint.py
      - pipeline/clip/pretrained.py
      - pipeline/clip/reranker.py
      - pipeline/clip/store.py
      - pipeline/config/base.py
      - pipeline/config/declared.py
      - pipeline/config/evaluate.py
      - pipeline/config/find_overlap.py
      - pipeline/config/load.py
      - pipeline/config/prepare_evaluation.py
      - pipeline/data/augment.py
      - pipeline/data/bpe.py
      - pipeline/data/decode.py
      - pipeline/data/downloaded.py
      - pipeline/data/jpeg.py
      - pipeline/data/shards.py
      - pipeline/data/sources/base.py
      - pipeline/data/sources/colour_names.py
      - pipeline/data/sources/columns.py
      - pipeline/data/sources/cub.py
      - pipeline/data/sources/delimited.py
      - pipeline/data/sources/demo.py
      - pipeline/data/sources/detect.py
      - pipeline/data/sources/folder.py
      - pipeline/data/sources/json_rows.py
      - pipeline/data/sources/paths.py
      - pipeline/data/sources/repaint.py
      - pipeline/data/sources/spill.py
      - pipeline/data/sources/table.py
      - pipeline/data/sources/text.py
      - pipeline/data/sources/webdataset.py
      - pipeline/data/splitting.py
      - pipeline/distributed/world.py
      - pipeline/dvae/logit_laplace.py
      - pipeline/dvae/model.py
      - pipeline/dvae/networks.py
      - pipeline/dvae/store.py
      - pipeline/dvae/winograd.py
      - pipeline/evaluation/alignment.py
      - pipeline/evaluation/blur.py
      - pipeline/evaluation/calibration.py
      - pipeline/evaluation/clip_score.py
      - pipeline/evaluation/contenders.py
      - pipeline/evaluation/evaluate_sets.py
      - pipeline/evaluation/extraction.py
      - pipeline/evaluation/features.py
      - pipeline/evaluation/frechet.py
      - pipeline/evaluation/gallery.py
      - pipeline/evaluation/inception_score.py
      - pipeline/evaluation/kernel_distance.py
      - pipeline/evaluation/matcher.py
      - pipeline/evaluation/overlap.py
      - pipeline/evaluation/overlap_sets.py
      - pipeline/evaluation/pictures.py
      - pipeline/evaluation/planting.py
      - pipeline/evaluation/pretrained.py
      - pipeline/evaluation/references.py
      - pipeline/evaluation/results.py
      - pipeline/evaluation/scores.py
      - pipeline/evaluation/search.py
      - pipeline/evaluation/sets.py
      - pipeline/evaluation/streams.py
      - pipeline/files.py
      - pipeline/images.py
      - pipeline/precision.py
      - pipeline/prior/attention.py
      - pipeline/prior/embedding.py
      - pipeline/prior/masks.py
      - pipeline/prior/model.py
      - pipeline/prior/resblocks.py
      - pipeline/prior/shape.py
      - pipeline/prior/split_attention.py
      - pipeline/prior/store.py
      - pipeline/prior/unembedding.py
      - pipeline/products.py
      - pipeline/report/html.py
      - pipeline/report/pairs.py
      - pipeline/sampling/fingerprints.py
      - pipeline/sampling/reranking.py
      - pipeline/sampling/store.py
      - pipeline/seeds.py
      - pipeline/stage.py
      - pipeline/weights.py
      - pipeline/workspace.py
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
      - pipeline/data/decode.py
      - pipeline/data/jpeg.py
      - pipeline/data/shards.py
      - pipeline/distributed/world.py
      - pipeline/evaluation/results.py
      - pipeline/files.py
      - pipeline/report/charts.py
      - pipeline/report/curves.py
      - pipeline/report/html.py
      - pipeline/report/page.py
      - pipeline/report/sweeps.py
      - pipeline/stage.py
      - pipeline/workspace.py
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
      - pipeline/config/tokenize_images.py
      - pipeline/config/train_bpe.py
      - pipeline/config/train_clip.py
      - pipeline/config/train_dvae.py
      - pipeline/config/train_prior.py
      - pipeline/distributed/world.py
      - pipeline/files.py
      - pipeline/prior/shape.py
      - pipeline/stage.py
      - pipeline/workspace.py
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
