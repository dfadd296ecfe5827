"""The back ends: Docker, bubblewrap and local."""
