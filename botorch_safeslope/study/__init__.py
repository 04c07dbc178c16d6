"""`Study`, and the steps behind it. Import the public names from the top level."""
