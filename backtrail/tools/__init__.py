"""What a model may call: each tool's schema, and the checking of a call against it."""
