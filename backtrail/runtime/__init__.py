"""Carries out actions: sandboxes, the shell, the editor and snapshots."""
