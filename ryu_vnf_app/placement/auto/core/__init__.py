"""The compiled part of the planner. Only `entries` is called from Python, and `arrays` holds the types."""
