"""Everything that a model reads: templates, and the pure step from events to messages."""
