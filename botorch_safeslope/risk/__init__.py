"""The risk certificate, and the search for candidates among the points that it passes."""
