"""`Study`, and the engine behind it. Import the public names from the top level."""
