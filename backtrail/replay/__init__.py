"""Working with stored runs: replay, fork, diff, blame, bisect, import and export."""
