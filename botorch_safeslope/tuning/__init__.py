"""The ask-and-tell tuner. Import its public names from the top level."""
