# Small enough for tests: every stage runs, and nothing learns much.
seed: 0
