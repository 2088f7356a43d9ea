"""Cars, formations and couplings: who is in the train, and how addresses change on the way."""
