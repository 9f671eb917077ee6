"""The engine of `gam`: penalised likelihood, with priors averaged by their marginal likelihood."""
