"""The parts that the base class of all filters is made of."""
