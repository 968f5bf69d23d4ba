"""Which trials a study needs. A rule sees only trials in their order, never their timing."""
