"""The public API and its settings: the one place where the parts are wired together."""
