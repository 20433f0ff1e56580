"""Everything that learns: the search, and the choice of filter, proposals and rates."""
