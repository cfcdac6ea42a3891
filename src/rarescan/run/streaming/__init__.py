"""How the work is cut into passes, shards and tasks, and how each task is run and stored."""
