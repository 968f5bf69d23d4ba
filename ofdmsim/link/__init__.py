"""What is sent: the grid, constellations, spreading, codes and the standards' transmitters."""
