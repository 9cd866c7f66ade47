"""The fast method without an index: points go once into bins, and once past a field."""
