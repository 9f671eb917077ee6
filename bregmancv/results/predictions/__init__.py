"""Predictions for rows, their intervals, and their averages."""
