"""The vocabulary of a run, the log that stores it, and the stream that shows it."""
