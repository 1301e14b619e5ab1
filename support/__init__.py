"""Errors, argument checks, display, safe writes and versioned JSON. There is no physics here."""
