"""Confirm a point by counted runs, without a model."""
