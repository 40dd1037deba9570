"""What chains sample: their state, its density, and distributions over trees."""
