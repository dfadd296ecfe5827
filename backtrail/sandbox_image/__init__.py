"""Builds the images that sandboxes run."""
