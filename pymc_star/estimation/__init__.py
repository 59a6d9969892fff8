"""The estimator that both modes use: the parameters, the objective and its maximum."""
