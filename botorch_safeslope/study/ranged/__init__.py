"""The search behind `Study`: over ranges, with a simulator that costs something, or with none."""
