"""A `Study` beside the tools that its user might choose instead."""
