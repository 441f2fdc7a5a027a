"""All that is made of a frame. `table` lists it, and the other modules hold the functions."""
