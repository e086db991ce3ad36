"""OpenMM's forces as plain data (a `Model`), that data in the engine's terms, and its stored format."""
