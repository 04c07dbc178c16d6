"""The search behind `SafeTuner`: on a grid, where an acquisition grows the safe set."""
