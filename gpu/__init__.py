"""The tests and the benchmark for a GPU. They need neither a network nor an installed jaxqn."""
