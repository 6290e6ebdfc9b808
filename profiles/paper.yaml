data:
  image_size: 256

filter_pairs:
  min_words: 2  # the paper gives no threshold for "too short"
  language: cld3
  max_aspect_ratio: 2.0
  val_share: 0.0025  # about 606,000 of 250 million images
  test_share: 0.00025
  hold_out: []
  max_images: null
  shard_size: 10000

train_bpe:
  vocabulary_size: 16384

train_clip:
  model: ViT-B-32  # the paper does not say which CLIP it used
  pretrained: openai

sample:
  candidates: 512
  batch_size: 16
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
