"""Trains by name: blocks, train numbers, and DNS on the ground and on board."""
