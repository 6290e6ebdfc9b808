import gc

# Collecting garbage during the imports takes a fifth of a stage's start. `run` lowers this again.
gc.set_threshold(200_000)
