# What release 0.2.0's own code resolved: the defaults, and each profile as its differences from the
# entry named in `from`. Never change these values.
defaults:
  seed: 0
  device: auto
  data: {source: demo, watch: true, image_size: 256}
  filter_pairs: {min_words: 2, min_letters: 3, max_characters: 10000, language: cld3,
    max_boilerplate: 0.6, boilerplate_phrases: [photographed on, photographed by, photo taken,
    picture taken, taken on, taken with, taken by, shot on, uploaded on, uploaded by, posted on,
    posted by, created with, sent from my, photo by, image by, photo credit, image credit,
    courtesy of, copyright, "©", all rights reserved, stock photo, stock image, stock illustration,
    stock vector, royalty free, getty images, shutterstock, alamy, istock, click to enlarge,
    click here, image not available, no description, untitled, digital camera, no caption, "photo:",
    "source:", "credit:", stock photography, wikimedia commons, via flickr, licensed under,
    may be subject to copyright, view larger image], max_aspect_ratio: 2.0, min_side: null,
    max_pixels: 250000000, val_share: 0.0025, test_share: 0.00025, hold_out: [], max_images: null,
    image_column: null, caption_column: null, caption_per: line, image_root: null, encoding: null,
    cub_classes: all, demo_colour_captions: false, demo_recoloured_copies: 0, jpeg_quality: 95,
    shard_size: 10000}
  train_bpe: {start_from: null, vocabulary_size: 16384, min_count: 2, max_words: 2000000}
  train_dvae: {steps: 3000000, checkpoint_every: 1000, keep_checkpoints: 2, validate_every: 5000,
    log_every: 100, loader_workers: 4, hand_on: last, overfit_on_purpose: false, batch_size: 512,
    validation_images: 4096, precision: float16, start_from: null, pretrained: null,
    pretrained_licence: null, augment: true, zoom: [1.125, 1.5], enough_images: 0, frechet: null,
    codes: 8192, width: 256, groups: 4, blocks_per_group: 2, decoder_stem_width: 128, pooling: max,
    relaxation_kernel: 1, likelihood: logit_laplace, kl_weight: 6.6, kl_weight_steps: 5000,
    temperature_start: 1.0, temperature_end: 0.0625, temperature_steps: 150000,
    temperature_curve: cosine, learning_rate_start: 0.0001, learning_rate_end: 1.25e-06,
    learning_rate_steps: 1200000, betas: [0.9, 0.999], epsilon: 1e-08, weight_decay: 0.0001,
    average_decay: 0.999, patch_size: 1, branch_gain: null, cosine_codebook: null,
    min_log_scale: null, muon_rate_factor: null, light_networks: null,
    loss_features: timm/resnet18.a1_in1k, loss_weights: null, perceptual_weight: 0.0,
    perceptual_start: 0, adversarial_weight: 0.0, adversarial_start: 1000, discriminator_width: 64,
    discriminator_learning_rate: 0.0005}
  tokenize_images: {augment: true, views: 2, flip: false, codes: argmax, sampled_top_k: 8,
    batch_size: 32, shard_size: 10000, precision: float16, loader_workers: 4}
  train_prior: {steps: 430000, checkpoint_every: 1000, keep_checkpoints: 2, validate_every: 5000,
    log_every: 100, loader_workers: 4, hand_on: last, overfit_on_purpose: false, batch_size: 1024,
    accumulation_steps: 1, validation_images: 8192, preview_captions: 0, start_from: null,
    text_length: 256, width: 3968, layers: 64, heads: 62, attention: sparse,
    last_mask: convolutional, kernel: 11, pads: learned, token_shift: false,
    code_embedding: learned, text_loss_weight: 0.125, image_loss_weight: 0.875, bpe_dropout: 0.1,
    caption_dropout: 0.0, dropout: 0.0, favour_short_captions: 0.0, learning_rate: 0.00045,
    warmup_steps: 5000, plateau: {window: 10000, tolerance: 0.001, max_halvings: 5},
    decay_steps: null, decay_curve: cosine, muon_rate_factor: null, muon_momentum: 0.9, betas: [0.9,
    0.96], epsilon: 1e-08, weight_decay: 0.045, clip_norm: 4.0, variance_clip: 5.0,
    average_every: 25, average_decay: 0.99, compile: auto, activation_checkpointing: true,
    precision: float16, master_weights: false, moments: 16bit,
    gradient_scaling: {mode: per_resblock, initial_log2: 13.0, min_log2: 7.0, max_log2: 24.0,
    doubling_steps: 1000, backoff_window: 125, divisor: null}, compression: {rank: 896,
    q_policy: fixed, error_feedback: true, error_update: local, epsilon: 1e-06, p_divisor: 4.0,
    q_divisor: 4.0}}
  train_clip: {steps: 20000, checkpoint_every: 1000, keep_checkpoints: 2, validate_every: 5000,
    log_every: 100, loader_workers: 4, hand_on: last, overfit_on_purpose: false, model: ViT-B-32,
    pretrained: openai, start_from: null, width: 384, image_layers: 8, text_layers: 6,
    patches_per_side: 8, text_length: 32, batch_size: 1024, learning_rate: 0.0005,
    warmup_steps: 1000, decay_steps: 20000, weight_decay: 0.2, augment: true,
    favour_short_captions: 0.0, muon_rate_factor: null, precision: auto, validation_images: 1000}
  prepare_evaluation: {captions: 30000, images: 50000, sets: {}}
  sample: {candidates: 512, batch_size: 16, temperature: 1.0, top_k: 0, top_p: 1.0, guidance: 1.0,
    precision: auto, int8_weights: false, compile: auto, showcase: [], showcase_held_out: 0}
  rerank: {keep: 8, batch_size: 32, precision: auto}
  find_overlap: {steps: 20000, checkpoint_every: 1000, keep_checkpoints: 2, validate_every: 5000,
    log_every: 100, loader_workers: 0, hand_on: last, overfit_on_purpose: false,
    embedder: contrastive, weights: null, feature_size: null, threshold: null, miss_rate: 0.01,
    planted_copies: 2000, aligned: 0, search: exact, batch_size: 1024, width: 64,
    learning_rate: 0.002, decay_steps: 20000, training_images: 100000}
  evaluate: {features: inception, weights: null, feature_size: null, blur_radii: [0.0, 1.0, 2.0,
    4.0, 8.0], batch_size: 64, splits: 10, bootstrap: 100, clip: null, baselines: {},
    statistics: {}}
  distributed: {machines: 1, processes_per_machine: 1, stage_machines: {}, launcher: null,
    timeout_minutes: 30.0, device_memory_gib: null}
demo:
  from: defaults
  data: {image_size: 32}
  filter_pairs: {min_words: 1, language: cld3+wordfreq, val_share: 0.07, test_share: 0.07,
    hold_out: [green heart, purple circle, orange square, woman farmer dark skin tone,
    man cook medium skin tone, woman astronaut light skin tone,
    man firefighter medium-dark skin tone, woman running medium-light skin tone,
    man swimming dark skin tone], demo_colour_captions: true, demo_recoloured_copies: 2,
    shard_size: 2000}
  train_bpe: {vocabulary_size: 2048}
  train_dvae: {steps: 1400, checkpoint_every: 700, validate_every: 700, loader_workers: 0,
    batch_size: 16, validation_images: 1024, precision: auto, augment: false,
    frechet: {features: timm/resnet18.a1_in1k, weights: null, feature_size: 64}, codes: 512,
    width: 128, groups: 1, blocks_per_group: 1, likelihood: l2, kl_weight: 0.05,
    kl_weight_steps: 700, temperature_steps: 1400, learning_rate_start: 0.01,
    learning_rate_end: 5e-05, learning_rate_steps: 1400, betas: [0.9, 0.99], average_decay: 0.98,
    patch_size: 4, branch_gain: 0.5, cosine_codebook: {latent_size: 16, logit_scale: 60.0,
    autoencoder_steps: 300, autoencoder_noise: 0.05, straight_through: false}, min_log_scale: -2.0,
    muon_rate_factor: 2.5}
  tokenize_images: {augment: false, views: 1, batch_size: 128, shard_size: 2048, precision: auto,
    loader_workers: 0}
  train_prior: {steps: 1100, checkpoint_every: 275, validate_every: 550, log_every: 50,
    loader_workers: 0, overfit_on_purpose: true, batch_size: 32, validation_images: 1024,
    preview_captions: 8, text_length: 15, width: 128, layers: 4, heads: 4, kernel: 7,
    token_shift: true, bpe_dropout: 0.02, caption_dropout: 0.05, favour_short_captions: 1.75,
    learning_rate: 0.03, warmup_steps: 15, plateau: {window: 200, tolerance: 0.03, max_halvings: 0},
    decay_steps: 1100, decay_curve: trapezoid, muon_rate_factor: 1.0, muon_momentum: 0.8,
    average_every: 10, average_decay: 0.8, activation_checkpointing: false, precision: auto,
    master_weights: true, moments: float32, compression: {rank: null}}
  train_clip: {steps: 500, checkpoint_every: 250, validate_every: 250, log_every: 50,
    loader_workers: 0, pretrained: null, width: 96, image_layers: 2, text_layers: 1,
    patches_per_side: 2, text_length: 16, batch_size: 64, learning_rate: 0.002, warmup_steps: 50,
    decay_steps: 500, augment: false, favour_short_captions: 1.0, muon_rate_factor: 4.0}
  prepare_evaluation: {captions: 520, images: 1024}
  sample: {candidates: 16, batch_size: 512, temperature: 0.8, guidance: 1.25, showcase: [red heart,
    blue circle, grinning face, green square, crying cat, thumbs up, woman farmer, red apple]}
  rerank: {batch_size: 256}
  find_overlap: {steps: 400, checkpoint_every: 400, validate_every: 100, log_every: 25,
    planted_copies: 300, aligned: 64, batch_size: 64, width: 16, learning_rate: 0.003,
    decay_steps: 400, training_images: 4000}
  evaluate: {features: timm/resnet18.a1_in1k, feature_size: 64, blur_radii: [0.0, 1.0, 2.0],
    batch_size: 128, bootstrap: 50}
photos:
  from: demo
  data: {image_size: 64}
  filter_pairs: {val_share: 0.05, test_share: 0.05, hold_out: []}
  train_dvae: {steps: 2100, checkpoint_every: 500, validate_every: 2100, augment: true, zoom: [1.0,
    1.25], enough_images: 1000, frechet: {features: facebook/dinov2-small, feature_size: 112},
    codes: 2048, relaxation_kernel: 3, likelihood: l1, kl_weight_steps: 1200,
    temperature_steps: 2400, learning_rate_start: 0.002, learning_rate_steps: 4000,
    average_decay: 0.99, cosine_codebook: {latent_size: 8, autoencoder_steps: 150,
    autoencoder_noise: 0.1, straight_through: true}, min_log_scale: -0.9, muon_rate_factor: 10.0,
    light_networks: {encoder: [[48, 1], [96, 2]], decoder: [[128, 2], [64, 1], [32, 1]]},
    perceptual_weight: 1.0, perceptual_start: 250, adversarial_weight: 0.08, adversarial_start: 400}
  tokenize_images: {augment: true, views: 4, flip: true, batch_size: 64}
  train_prior: {steps: 1900, checkpoint_every: 475, validate_every: 475, hand_on: best,
    overfit_on_purpose: false, preview_captions: 4, text_length: 20, attention: dense,
    token_shift: false, code_embedding: codebook, text_loss_weight: 0.05, image_loss_weight: 0.95,
    caption_dropout: 0.1, favour_short_captions: 0.0, learning_rate: 0.007, warmup_steps: 30,
    decay_steps: 1900, decay_curve: cosine, muon_rate_factor: 2.0, muon_momentum: 0.9}
  train_clip: {checkpoint_every: 400, hand_on: best, patches_per_side: 4, text_length: 20,
    favour_short_captions: 0.0}
  prepare_evaluation: {captions: 256, images: 512}
  sample: {candidates: 4, temperature: 1.0, top_p: 0.85, guidance: 2.0, showcase: [],
    showcase_held_out: 8}
  rerank: {keep: 4}
  find_overlap: {aligned: 32}
  evaluate: {features: facebook/dinov2-small, feature_size: 112, blur_radii: [0.0]}
smoke:
  from: demo
  data: {image_size: 16}
  filter_pairs: {val_share: 0.15, test_share: 0.15, hold_out: [green heart, purple circle],
    max_images: 300, demo_recoloured_copies: 0, shard_size: 128}
  train_bpe: {vocabulary_size: 384}
  train_dvae: {steps: 60, checkpoint_every: 20, validate_every: 30, log_every: 10, batch_size: 8,
    validation_images: 32, frechet: {feature_size: 32}, codes: 32, width: 16, groups: 2,
    decoder_stem_width: 16, kl_weight: 1.0, kl_weight_steps: 40, temperature_steps: 60,
    learning_rate_start: 0.02, learning_rate_steps: 60, average_decay: 0.8, patch_size: 2,
    cosine_codebook: {latent_size: 4, autoencoder_steps: 30}}
  tokenize_images: {augment: true, views: 2, batch_size: 32, shard_size: 64, precision: float32}
  train_prior: {steps: 30, checkpoint_every: 10, validate_every: 15, log_every: 5,
    overfit_on_purpose: false, batch_size: 8, validation_images: 32, preview_captions: 2,
    text_length: 12, width: 32, layers: 3, heads: 2, kernel: 3, bpe_dropout: 0.1,
    favour_short_captions: 0.0, learning_rate: 0.005, warmup_steps: 5, plateau: {window: 10,
    max_halvings: 5}, decay_steps: null, muon_rate_factor: null, average_every: 2,
    average_decay: 0.5}
  train_clip: {steps: 20, checkpoint_every: 10, validate_every: 10, log_every: 5, width: 32,
    image_layers: 1, text_length: 15, batch_size: 16, warmup_steps: 2, decay_steps: 20,
    augment: true, favour_short_captions: 0.0, muon_rate_factor: null, precision: float32,
    validation_images: 32}
  prepare_evaluation: {captions: 12, images: 24}
  sample: {candidates: 4, batch_size: 16, temperature: 1.0, guidance: 1.0, precision: float32,
    showcase: [red heart, blue circle, grinning face]}
  rerank: {keep: 2, batch_size: 16, precision: float32}
  find_overlap: {steps: 10, checkpoint_every: 10, validate_every: 5, log_every: 5,
    planted_copies: 40, aligned: 8, batch_size: 16, width: 4, decay_steps: 10, training_images: 64}
  evaluate: {feature_size: 32, blur_radii: [0.0, 1.0], batch_size: 32, splits: 2, bootstrap: 10}
gpu:
  from: defaults
  device: cuda
  filter_pairs: {language: cld3+wordfreq, val_share: 0.02, test_share: 0.05, shard_size: 2000}
  train_bpe: {vocabulary_size: 8192}
  train_dvae: {steps: 100000, checkpoint_every: 2000, loader_workers: 8, batch_size: 32,
    validation_images: 1024, precision: auto, frechet: {features: inception, weights: null,
    feature_size: null}, codes: 4096, width: 128, groups: 3, kl_weight: 1.0, kl_weight_steps: 10000,
    temperature_steps: 80000, learning_rate_start: 0.0005, learning_rate_end: 1e-05,
    learning_rate_steps: 100000, betas: [0.9, 0.99], patch_size: 2, branch_gain: 0.2,
    cosine_codebook: {latent_size: 16, logit_scale: 60.0, autoencoder_steps: 5000,
    autoencoder_noise: 0.05, straight_through: false}, min_log_scale: -2.0, muon_rate_factor: 5.0}
  tokenize_images: {views: 4, batch_size: 64, shard_size: 5000, precision: auto, loader_workers: 8}
  train_prior: {steps: 100000, validate_every: 2000, loader_workers: 2, hand_on: best,
    batch_size: 64, accumulation_steps: 4, validation_images: 2048, preview_captions: 8,
    text_length: 32, width: 768, layers: 14, heads: 12, caption_dropout: 0.1, dropout: 0.1,
    warmup_steps: 2000, plateau: {window: 5000, tolerance: 0.002}, precision: auto,
    master_weights: true, moments: float32, compression: {rank: null}}
  train_clip: {batch_size: 256}
  prepare_evaluation: {captions: 10000}
  sample: {candidates: 32, batch_size: 128, showcase: [a red bus parked on a city street,
    a giraffe standing in a field of tall grass, a plate of broccoli and rice on a wooden table,
    a man riding a wave on a surfboard]}
  rerank: {batch_size: 64}
  find_overlap: {steps: 5000, validate_every: 1000, aligned: 32, decay_steps: 5000}
paper:
  from: defaults
  device: cuda
  data: {watch: false}
  train_dvae: {frechet: {features: inception, weights: null, feature_size: null}}
  sample: {batch_size: 64, showcase: [an armchair in the shape of an avocado,
    a snail made of a harp, "a shop sign that reads \"tessera\"",
    a drawing of a fox in a raincoat riding a bicycle]}
  evaluate: {batch_size: 16}
  distributed: {machines: 128, processes_per_machine: 8, stage_machines: {filter_pairs: 4,
    train_dvae: 8, tokenize_images: 32, train_clip: 1, rerank: 4, find_overlap: 16,
    reference_features: 1, evaluate: 1}, device_memory_gib: 16.0}
paper-2.8b:
  from: paper
  train_prior: {width: 1920, heads: 30, compression: {rank: 512}}
paper-5.6b:
  from: paper
  train_prior: {width: 2688, heads: 42, compression: {rank: 640}}
claims:
  from: demo
  data: {watch: false}
  filter_pairs: {val_share: 0.1, test_share: 0.1, hold_out: []}
  train_dvae: {augment: true, frechet: null}
claims-dvae:
  from: claims
  train_dvae: {steps: 1500, checkpoint_every: 1500, validate_every: 1500, codes: 256, width: 64,
    groups: 2, decoder_stem_width: 64, likelihood: logit_laplace, kl_weight: 6.6,
    kl_weight_steps: 150, temperature_steps: 1200, learning_rate_start: 0.003,
    learning_rate_steps: 1500, cosine_codebook: null, min_log_scale: null}
claims-prior:
  from: claims
  train_bpe: {vocabulary_size: 1024}
  train_dvae: {steps: 500, checkpoint_every: 500, validate_every: 500, codes: 256, width: 64,
    decoder_stem_width: 64, kl_weight_steps: 250, temperature_steps: 500, learning_rate_steps: 500,
    cosine_codebook: {autoencoder_steps: 200}}
  train_prior: {steps: 800, checkpoint_every: 800, validate_every: 800, overfit_on_purpose: false,
    batch_size: 16, preview_captions: 0, text_length: 32, width: 64, heads: 2, kernel: 3,
    token_shift: false, caption_dropout: 0.0, favour_short_captions: 0.0, learning_rate: 0.006,
    warmup_steps: 30, decay_steps: 800, decay_curve: cosine, muon_rate_factor: null}
  sample: {guidance: 1.0}
claims-reranking:
  from: claims-prior
  train_prior: {text_length: 20, code_embedding: codebook, muon_rate_factor: 2.0,
    muon_momentum: 0.9}
  train_clip: {steps: 400, checkpoint_every: 400, validate_every: 400, text_length: 20,
    decay_steps: 400, favour_short_captions: 0.0}
  prepare_evaluation: {captions: 256, images: null}
  sample: {candidates: 64, temperature: 1.0, showcase: []}
  find_overlap: {steps: 20, planted_copies: 32, aligned: 0, decay_steps: 20, training_images: 256}
  evaluate: {blur_radii: [0.0], splits: 1, bootstrap: 0}
