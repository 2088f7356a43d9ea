"""`lab score`: the bond on a grid of links and workloads, in the simulator."""
