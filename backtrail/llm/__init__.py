"""Requests and replies on the wire: providers, retries, error kinds and prices."""
