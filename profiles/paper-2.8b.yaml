# The 2.8-billion-parameter model of the paper's table 1.
extends: paper

train_prior:
  width: 1920
  heads: 30
  compression:
    rank: 512
