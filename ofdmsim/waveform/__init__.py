"""What is sent: constellations, the resource grid, pilots and the transmitter."""
