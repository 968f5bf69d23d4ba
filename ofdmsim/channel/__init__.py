"""What happens on the way: delay profiles, fading, oscillators and propagation."""
