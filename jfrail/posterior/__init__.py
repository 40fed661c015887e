"""Draws in; summaries, predictions and criteria out."""
