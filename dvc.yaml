stages: {}
plots: []
