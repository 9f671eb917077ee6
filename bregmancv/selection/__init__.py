"""Prediction error, and the choice of smoothing by it."""
