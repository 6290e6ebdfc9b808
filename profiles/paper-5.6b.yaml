# The 5.6-billion-parameter model of the paper's table 1.
extends: paper

train_prior:
  width: 2688
  heads: 42
  compression:
    rank: 640
