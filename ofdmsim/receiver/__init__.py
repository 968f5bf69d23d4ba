"""What all receivers share: records, the plug-in interface, pilots, CFO, noise and the loops."""
