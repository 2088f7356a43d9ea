"""Runs scenarios with the product's own code, under a simulated clock. See docs/simulator.md."""
