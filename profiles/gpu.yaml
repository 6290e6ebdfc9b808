data:
  image_size: 256

filter_pairs:
  min_words: 2
  val_share: 0.02
  test_share: 0.05
  hold_out: []
  shard_size: 2000

train_bpe:
  vocabulary_size: 8192

train_clip:
  model: ViT-B-32
  pretrained: openai

sample:
  candidates: 32
  batch_size: 128
  showcase:
    - a red bus parked on a city street
    - a giraffe standing in a field of tall grass
    - a plate of broccoli and rice on a wooden table
    - a man riding a wave on a surfboard

rerank:
  keep: 8
  batch_size: 64
