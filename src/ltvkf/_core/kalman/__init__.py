"""The recursions, arrays in and arrays out. `reference` states them, and two engines run them."""
