"""The drift check: measure later records, estimate their drift, and assess the added error."""
