"""What happens on the way: fading, geometry, oscillators, radios and interferers."""
