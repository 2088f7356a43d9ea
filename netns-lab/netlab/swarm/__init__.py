"""`lab swarm`: random trains, traffic and faults in the simulator, checked against rules."""
