"""The fold, the loop, and the watchers that can stop it."""
