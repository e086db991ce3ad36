"""OpenMM's forces as plain data (a `ForceModel`), in the engine's terms, and as they are stored."""
