# What the three projects of `python -m benchmarks.claims` share.

data:
  image_size: 32
  watch: false  # each run would look at every photo again

filter_pairs:
  hold_out: []
  val_share: 0.1
  test_share: 0.1

train_dvae:
  augment: true
  frechet: null
