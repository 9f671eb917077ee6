"""Quantile regression for the penalised engine."""
