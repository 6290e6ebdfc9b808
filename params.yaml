# Written for the demo: named emoji, on a laptop's processor. `tessera use PROFILE` applies one of
# profiles/. A key that is left out takes the paper's value; docs/params.md explains the rest.

seed: 0  # every random number derives from it
device: auto  # or cpu, cuda or mps; one that is asked for and absent is refused

data:
  source: demo  # or a folder, table, COCO JSON, pattern of shards, or a list: see docs/data.md
  watch: true  # DVC hashes the source, so that a changed file reruns filter_pairs
  image_size: 32  # the side of the square that the models see

filter_pairs:
  min_words: 1  # fewer is a short caption; the demo has names like "rose"
  min_letters: 3  # fewer is a short caption too
  max_characters: 10000  # a longer caption is refused unread
  language: cld3+wordfreq  # or cld3 alone, as in the paper, or any
  max_boilerplate: 0.6  # the share of a caption that may be dates, file names, URLs and boilerplate
  boilerplate_phrases:  # phrases that say nothing about the picture
    [photographed on, photographed by, photo taken, picture taken, taken on,
    taken with, taken by, shot on, uploaded on, uploaded by, posted on, posted by, created with,
    sent from my, photo by, image by, photo credit, image credit, courtesy of, copyright, ©,
    all rights reserved, stock photo, stock image, stock illustration, stock vector, royalty free,
    getty images, shutterstock, alamy, istock, click to enlarge, click here, image not available,
    no description, untitled, digital camera, no caption, "photo:", "source:", "credit:",
    stock photography, wikimedia commons, via flickr, licensed under, may be subject to copyright,
    view larger image]
  max_aspect_ratio: 2.0  # the long side over the short one
  min_side: null  # in pixels; null is data.image_size, and a lower value enlarges small images
  max_pixels: 250000000  # a larger image is refused undecoded
  val_share: 0.07  # of the images, for tuning
  test_share: 0.07  # of the images, for reported figures
  hold_out:  # captions whose images go to the test split, to see if the model composes
    - green heart
    - purple circle
    - orange square
    - woman farmer dark skin tone
    - man cook medium skin tone
    - woman astronaut light skin tone
    - man firefighter medium-dark skin tone
    - woman running medium-light skin tone
    - man swimming dark skin tone
  max_images: null  # read only this many of each source, evenly spread; null reads all
  image_column: null  # a table's column of paths or image bytes; null finds the usual names
  caption_column: null  # the field that holds the captions, such as regions.phrase; null finds it
  caption_per: line  # of a text file beside an image; or file, where each is one caption
  image_root: null  # the folder that a table's paths start from; null looks around the table
  encoding: null  # of text that is not Unicode; null accepts Windows-1252 where it is plausible
  cub_classes: all  # of CUB-200: all, train or test
  demo_colour_captions: true  # a drawing of mostly one colour is also "purple grapes"
  demo_recoloured_copies: 2  # of each training drawing with a one-word name, such as "blue rose"
  jpeg_quality: 95  # of stored training images above 96 x 96 pixels; null stores PNG
  shard_size: 2000  # images in a shard, the unit that a rerun skips

train_bpe:
  start_from: null  # an exported model whose BPE is reused unchanged, for fine-tuning
  vocabulary_size: 2048  # at most; the 256 bytes are among them
  min_count: 2  # a pair seen less often is not merged
  max_words: 2000000  # different words counted at once, which bounds memory

train_dvae:
  steps: 1400  # updates in all; schedules have lengths of their own
  batch_size: 16  # over all ranks
  checkpoint_every: 700  # steps
  keep_checkpoints: 2  # the newest ones, besides those at which a run ended
  validate_every: 700  # steps
  hand_on: last  # or best: the weights of the best validation
  overfit_on_purpose: false  # true: no warning when the last weights are clearly not the best
  validation_images: 1024  # at most, of each held-out split
  log_every: 100  # steps that are averaged into a point of a curve
  loader_workers: 0  # processes that prepare batches; 0 suits a machine whose cores all train
  precision: auto  # or float32, bfloat16, or float16 with global loss scaling
  start_from: null  # a trained model, or a folder with OpenAI's encoder.pkl and decoder.pkl
  pretrained: null  # a published VQGAN in the dVAE's place, untrained: a hub name, folder or file
  pretrained_licence: null  # for the model card; null takes it from the VQGAN's own card
  augment: false  # Listing 1; false is the plain centre crop
  zoom: [1.125, 1.5]  # Listing 1 crops from a square of between these times data.image_size
  enough_images: 0  # fewer training images than this are warned of
  frechet:  # the Fréchet distance of reconstructions, as in `evaluate`; null leaves it out
    features: timm/resnet18.a1_in1k  # or facebook/dinov2-small, or inception
    weights: null  # a file of the extractor's weights; null downloads them
    feature_size: 64  # the side at which it sees images; null is its own
  codes: 512  # the size of the image vocabulary, K
  width: 128  # of the first group; each later group doubles it
  groups: 1  # the grid's side is data.image_size / patch_size / 2^(groups - 1)
  blocks_per_group: 1  # resblocks
  decoder_stem_width: 128  # channels after the decoder's first convolution
  pooling: max  # or average, between groups
  relaxation_kernel: 1  # or 3: the convolutions on either side of the relaxation
  likelihood: l2  # or logit_laplace, as in the paper, or l1
  kl_weight: 0.05  # beta, reached from 0 over kl_weight_steps
  kl_weight_steps: 700  # the length of beta's cosine ramp
  temperature_start: 1.0  # tau
  temperature_end: 0.0625  # tau after temperature_steps
  temperature_steps: 1400  # the length of tau's annealing
  temperature_curve: cosine  # or linear
  learning_rate_start: 1.0e-2  # the rate at step 0
  learning_rate_end: 5.0e-5  # the rate after learning_rate_steps
  learning_rate_steps: 1400  # the length of the rate's cosine decay
  betas: [0.9, 0.99]  # AdamW's decay of its mean and of its variance
  epsilon: 1.0e-8  # added to AdamW's denominator
  weight_decay: 1.0e-4  # AdamW's, as a share of the weight for each unit of the rate
  average_decay: 0.98  # of the weights' running average, which is what is handed on
  # Aids for minutes of training. The paper has none of them.
  patch_size: 4  # squares of pixels are folded into channels; 1 is the paper's network
  branch_gain: 0.5  # of each resblock; null is the paper's 1 / blocks^2
  cosine_codebook:  # logits are scaled cosines to a codebook; null is the paper's head
    latent_size: 16  # the dimensions of a code's vector
    logit_scale: 60  # the factor on each cosine
    autoencoder_steps: 300  # trained without codes at first, then k-means sets the codebook
    autoencoder_noise: 0.05  # the deviation of the noise on the latents during those steps
    straight_through: false  # true takes the nearest code, as VQ-VAE does, with no relaxation
  min_log_scale: -2  # a floor under the likelihood's ln b, or null
  muon_rate_factor: 2.5  # convolutions use Muon at this times the learning rate; null is AdamW
  light_networks: null  # or [width, resblocks] groups for `encoder` and `decoder`: see docs/dvae.md
  perceptual_weight: 0.0  # of the distance between feature maps; 0 is off
  perceptual_start: 0  # the step from which it counts
  adversarial_weight: 0.0  # of the discriminator's score; 0 is off
  adversarial_start: 1000  # the step at which the discriminator starts
  discriminator_width: 64  # of its hidden layers
  discriminator_learning_rate: 5.0e-4  # constant
  loss_features: timm/resnet18.a1_in1k  # the frozen network that both losses look through
  loss_weights: null  # a file of its weights; null downloads them

tokenize_images:
  augment: false  # Listing 2; false is one centre crop an image
  views: 1  # augmented views an image
  flip: false  # true mirrors every second view, which Listing 2 never does
  codes: argmax  # or sampled: drawn afresh each epoch, with soft targets
  sampled_top_k: 8  # how many codes a position keeps for that
  batch_size: 128  # images encoded at once
  shard_size: 2048  # images
  precision: auto  # auto, float32, bfloat16 or float16
  loader_workers: 0  # processes that prepare batches; 0 suits a machine whose cores all train

train_prior:
  steps: 1100  # updates in all; schedules have lengths of their own
  batch_size: 32  # over all ranks and accumulation steps
  accumulation_steps: 1  # passes that a batch is split into, to save memory
  checkpoint_every: 275  # steps
  keep_checkpoints: 2  # the newest ones, besides those at which a run ended
  validate_every: 550  # steps
  hand_on: last  # or best: the weights of the best validation
  overfit_on_purpose: true  # the demo learns its emoji by heart; false warns of that
  validation_images: 1024  # at most, of each held-out split
  preview_captions: 8  # sampled into MLflow at each validation, on one rank
  log_every: 50  # steps that are averaged into a point of a curve
  loader_workers: 0  # processes that prepare batches; 0 suits a machine whose cores all train
  start_from: null  # a trained model or checkpoint to fine-tune
  text_length: 15  # longer captions are cut, and counted
  width: 128  # of the hidden state
  layers: 4  # each has an attention and an MLP resblock
  heads: 4  # of attention; they must divide the width
  attention: sparse  # or dense in every layer
  last_mask: convolutional  # or row, dense
  kernel: 7  # of the convolutional mask
  pads: learned  # or masked
  text_loss_weight: 0.125  # of the mean cross-entropy of the text's tokens
  image_loss_weight: 0.875  # of the mean cross-entropy of the image's codes
  bpe_dropout: 0.02  # the chance that a merge is skipped, in training only
  learning_rate: 0.03  # the peak, reached after any warm-up
  warmup_steps: 15  # over which the rate rises linearly from 0
  plateau:  # halve the rate when a window's loss is not this far below the best
    window: 200  # steps
    tolerance: 0.03  # as a share of the best window's loss
    max_halvings: 0  # the demo's rate follows decay_steps instead
  betas: [0.9, 0.96]  # AdamW's decay of its mean and of its variance
  epsilon: 1.0e-8  # added to AdamW's denominator
  weight_decay: 4.5e-2  # AdamW's, as a share of the weight for each unit of the rate
  clip_norm: 4.0  # a gradient of larger norm is scaled down to it
  variance_clip: 5.0  # an upper limit on AdamW's variance
  average_every: 10  # steps between updates of the weights' running average
  average_decay: 0.8  # of that average, which is what is handed on
  # Aids for little data. The paper has none of them.
  caption_dropout: 0.05  # the share of empty captions, which sample.guidance needs
  dropout: 0.0  # on each resblock's output
  token_shift: true  # each MLP but the last also sees the codes above and before its position
  code_embedding: learned  # or codebook, with which similar codes share what is learned
  favour_short_captions: 1.75  # a caption of n > 2 words is trained on (2 / n)^this as often
  decay_steps: 1100  # the rate decays to 0 over this many steps
  decay_curve: trapezoid  # level for 30% of them and then straight down; or cosine
  muon_rate_factor: 1  # matrices use Muon at this times the learning rate; null is AdamW
  muon_momentum: 0.8  # the decay of its running mean gradient
  # Memory and traffic; see docs/scale.md.
  compile: auto  # or true, false. auto compiles the resblocks on CUDA, and large ones on a processor
  activation_checkpointing: false  # true recomputes each resblock in the backward pass
  precision: auto  # auto, float32, bfloat16 or float16
  master_weights: true  # false stores the matrices in float16
  moments: float32  # or 16bit: 1-6-9 means and 0-6-10 variances
  gradient_scaling:  # for float16; scales are the number of ranks times 2^log2
    mode: per_resblock  # or global
    initial_log2: 13  # where each scale starts
    min_log2: 7  # the lowest scale
    max_log2: 24  # the highest scale
    doubling_steps: 1000  # steps without an overflow that double a scale
    backoff_window: 125  # steps after a scale is lowered in which it is not lowered again
    divisor: null  # of uncompressed gradients before their sum; null is sqrt(machines)
  compression:  # PowerSGD
    rank: null  # over a machine's shards; null sends whole gradients
    q_policy: fixed  # or warm_start, resample
    error_feedback: true  # what compression loses is added to the next gradient
    error_update: local  # or mean, the paper's rule, whose buffers grow on many machines
    epsilon: 1.0e-6  # times the identity, added to P before it is orthogonalised
    p_divisor: 4  # these keep P and Q below 16, where the 1-6-9 format ends
    q_divisor: 4  # as p_divisor

train_clip:
  model: ViT-B-32  # the open_clip architecture that `pretrained` belongs to
  pretrained: null  # an open_clip tag, or TAG:FILE for its weights in a file; null trains the model below
  start_from: null  # an exported model or a project whose small reranker is trained further
  width: 96  # of both towers; a multiple of 32
  image_layers: 2  # of the image tower
  text_layers: 1  # of the text tower
  patches_per_side: 2  # an image is cut into this many squared
  text_length: 16  # BPE tokens; longer captions are cut and counted
  steps: 500  # updates in all; schedules have lengths of their own
  batch_size: 64  # over all processes; each pair is contrasted with all the others
  learning_rate: 2.0e-3  # the peak, reached after any warm-up
  warmup_steps: 50  # over which the rate rises linearly from 0
  decay_steps: 500  # the length of the cosine decay
  weight_decay: 0.2  # AdamW's, as a share of the weight for each unit of the rate
  augment: false  # the prior's random crops, in place of the centre crop
  favour_short_captions: 1.0  # as in train_prior
  muon_rate_factor: 4  # likewise
  precision: auto  # or float32, bfloat16, float16
  validation_images: 1000  # retrieval is measured among at most this many
  validate_every: 250  # steps
  hand_on: last  # or best: the weights of the best validation
  overfit_on_purpose: false  # true: no warning when the last weights are clearly not the best
  checkpoint_every: 250  # steps
  keep_checkpoints: 2  # the newest ones, besides those at which a run ended
  log_every: 50  # steps that are averaged into a point of a curve
  loader_workers: 0  # processes that prepare batches; 0 suits a machine whose cores all train

prepare_evaluation:
  captions: 520  # drawn from the test split; null takes all. FID needs more than its 512 features
  images: 1024  # at most this many test images are the reference; null takes all
  sets: {}  # further sets by name, such as MS-COCO: see docs/evaluation.md

sample:
  candidates: 16  # N, for each caption
  batch_size: 512  # images drawn at once, which sets memory whatever N is
  temperature: 0.8  # 0 always takes the likeliest code
  top_k: 0  # draw among the k likeliest codes; 0 is all
  top_p: 1.0  # draw among the likeliest codes that hold this much probability
  guidance: 1.25  # classifier-free; 1 is off, and more needs train_prior.caption_dropout
  precision: auto  # auto, float32, bfloat16 or float16
  int8_weights: false  # true rounds the resblocks' matrices to 8 bits, which saves memory
  compile: auto  # or true, false. auto compiles long jobs, and replays a CUDA graph on a GPU
  showcase:  # drawn for the report, beside the evaluation's captions
    - red heart
    - blue circle
    - grinning face
    - green square
    - crying cat
    - thumbs up
    - woman farmer
    - red apple
  showcase_held_out: 0  # this many held-out captions are added to the showcase

rerank:
  keep: 8  # k: the best of each caption's candidates. Every score is kept
  batch_size: 256  # images decoded and scored at once
  precision: auto  # auto, float32, bfloat16 or float16

find_overlap:
  embedder: contrastive  # trained here on edited copies, or a timm model such as the one below
  weights: null  # a file of the timm model's weights; null downloads them
  feature_size: null  # the side at which the timm model sees images; null is its own
  threshold: null  # the closeness from which an image is a copy; null calibrates it
  miss_rate: 0.01  # the share of planted copies that a calibrated threshold may miss
  planted_copies: 300  # edited training images that calibrate the threshold
  aligned: 64  # nearest candidates to align and correlate; 0 is the plain cosine, as in the paper
  search: exact  # or faiss: approximate, for tens of millions of training images
  steps: 400  # updates in all; schedules have lengths of their own
  batch_size: 64  # pairs of views
  width: 16  # of the first convolution
  learning_rate: 3.0e-3  # the peak, reached after any warm-up
  decay_steps: 400  # the length of the cosine decay
  training_images: 4000  # the sample that the contrastive model learns from, 5 kB each
  validate_every: 100  # steps
  hand_on: last  # or best: the weights of the best validation
  overfit_on_purpose: false  # true: no warning when the last weights are clearly not the best
  checkpoint_every: 400  # steps
  keep_checkpoints: 2  # the newest ones, besides those at which a run ended
  log_every: 25  # steps that are averaged into a point of a curve
  loader_workers: 0  # processes that prepare batches; 0 suits a machine whose cores all train

evaluate:
  features: timm/resnet18.a1_in1k  # or facebook/dinov2-small, or inception, which published figures use
  weights: null  # a file of the extractor's weights; null downloads them
  feature_size: 64  # the side at which a timm model sees images; null is its own
  blur_radii: [0, 1, 2]  # the Gaussian's standard deviation, in pixels of data.image_size
  batch_size: 128  # images that the extractor sees at once
  splits: 10  # of the Inception Score
  bootstrap: 50  # resamples behind each 95% interval; 0 gives none
  clip: null  # the CLIP score's judge, as {model: ViT-L-14, pretrained: openai}; null is the reranker
  baselines: {}  # other models' images, as {name: {source: FOLDER, set: held_out}}
  statistics: {}  # pytorch-fid's .npz files to compare with too, as {set: FILE}

distributed:  # where the stages run; see docs/cluster.md
  machines: 1  # groups of ranks; PowerSGD works between them
  processes_per_machine: 1  # one for each GPU; the prior is sharded over them
  stage_machines: {}  # fewer machines for some stages, e.g. {train_dvae: 8}
  launcher: null  # starts a command once on each machine; null keeps all ranks here
  timeout_minutes: 30  # for a rank that is dead or hangs; one at work is never timed out
  device_memory_gib: null  # of each GPU, for check_params on a login node; null asks this host
