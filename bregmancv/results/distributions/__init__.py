"""The results of a model with several linear predictors, and the quantiles of any model."""
