"""Where a search may go: ranges, named spaces and grids."""
