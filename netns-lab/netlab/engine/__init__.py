"""The compiled part of the lab: links, and the simulator's clock, boxes and terminals."""
